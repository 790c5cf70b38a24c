"""Split MATLAB text into tokens, with a fast path for rows of plain numbers."""

import re

from jaxopf.errors import InputError

# This bounds the time that a file can take. A row of plain numbers counts as one token.
MAX_TOKENS = 2_000_000

# A gap is blanks, line continuations and comments. A quote that directly follows a value is a transpose, and
# does not start a string. All quantifiers that repeat are possessive, to prevent backtracking.
_TOKEN = re.compile(
    r"""
    (?P<gap> (?: [^\S\n]++ | \.\.\.[^\n]*+\n? | [%\#][^\n]*+ )*+ )
    (?: (?P<number> (?: [0-9]++ (?: \.(?![*/^]|\.\.) [0-9]*+ )? | \.[0-9]++ ) (?: [eEdD][-+]?[0-9]++ )? )
      | (?P<name> [A-Za-z][A-Za-z0-9_]*+ (?: \.[A-Za-z][A-Za-z0-9_]*+ )*+ )
      | (?P<string> (?<![\w)\]}.']) '(?: [^'\n]++ | '' )*+' | "(?: [^"\n]++ | "" )*+" )
      | (?P<symbol> \.[*/^'] | [=~<>]= | [\s\S] )
      | (?P<eof> \Z ) )
    """,
    re.VERBOSE,
)
# A row with only the characters of numbers, Inf and NaN, up to a semicolon, a line end or a closing bracket.
_PLAIN_ROW = re.compile(
    r"([-+.,0-9eEInfNa \t]{1,100000}+)(?:;[ \t]*+(?:%[^\n]*+)?\n?|(?:%[^\n]*+)?\n|(?=\]))"
)
_EMPTY_ENTRY = re.compile(r",[ \t]*+,")
_COMMA_BETWEEN_DIGITS = re.compile(r"[0-9],[0-9]")
_SPACE_BETWEEN_NUMBERS = re.compile(r"[0-9][ \t]++[-0-9]")
_BLOCK_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)


class Scanner:
    """A cursor over the tokens of a text. Its attributes describe the current token.

    Attributes:
        kind: "number", "name", "string", "symbol" or "eof".
        word: The token's text.
        after_space: Whether a gap precedes the token. Inside brackets, a gap can start a new entry.
        line: The token's line, from 1.
    """

    def __init__(self, text: str, source: str) -> None:
        self.source, self.line = source, 1
        self._text = _without_block_comments(text)
        self._start = self._end = self._count = 0
        self.advance()

    def advance(self) -> None:
        """Move to the next token."""
        self._count += 1
        if self._count > MAX_TOKENS:
            raise self.error(f"the file has over {MAX_TOKENS:,} rows and tokens. Save the case as .mat.")
        match = _TOKEN.match(self._text, self._end)
        assert match and match.lastgroup
        self.kind, self.word, self.after_space = match.lastgroup, match[match.lastgroup], bool(match["gap"])
        self.line += self._text.count("\n", self._start, match.end("gap"))
        self._start, self._end = match.span(self.kind)

    def accept(self, *words: str) -> str:
        """Consume and return the token if it is one of `words`. Otherwise stay, and return ""."""
        word = self.word
        if word not in words:
            return ""
        self.advance()
        return word

    def expect(self, word: str) -> None:
        """Consume the token, which must be `word`."""
        if not self.accept(word):
            raise self.unexpected(repr(word))

    def name(self) -> str:
        """Consume and return a name, which may be dotted like "mpc.bus"."""
        word = self.word
        if self.kind != "name":
            raise self.unexpected("a name")
        self.advance()
        return word

    def space_follows(self) -> bool:
        """Return whether a gap comes right after the token."""
        return self._text[self._end : self._end + 1].isspace() or self._text.startswith("...", self._end)

    def plain_row(self) -> list[float] | None:
        """Consume and return the rest of a matrix row if it holds only numbers. Otherwise return None."""
        match = _PLAIN_ROW.match(self._text, self._start)
        if not match:
            return None
        row = match[1]
        if "," in row:
            if _EMPTY_ENTRY.search(row):
                raise self.error("a row has an empty entry between two commas. Fill it in.")
            if "." not in row and _COMMA_BETWEEN_DIGITS.search(row) and _SPACE_BETWEEN_NUMBERS.search(row):
                raise self.error("a row seems to use decimal commas. Write decimal points, as in 1.05.")
            row = row.replace(",", " ")
        try:
            numbers = list(map(float, row.split()))
        except ValueError:
            return None
        self._end = match.end()
        self.advance()
        return numbers

    def error(self, message: str, line: int | None = None) -> InputError:
        """Return an error at the given line, or by default at the token's."""
        return InputError(f"{self.source}, line {line or self.line}: {message}")

    def unexpected(self, wanted: str) -> InputError:
        """Return an error saying that `wanted` should stand where the token does."""
        if self.kind == "eof":
            return self.error(f"the file ends where {wanted} should follow. Check that it is complete.")
        found = "the end of the line" if self.word == "\n" else ascii(self.word[:40])
        return self.error(f"expected {wanted} but found {found}. Correct it, or make it a comment with %.")


def _without_block_comments(text: str) -> str:
    """Blank out the lines from `%{` to `%}`. Such comments nest, and an open one runs to the end."""
    if "%{" not in text and "#{" not in text:
        return text
    parts, depth, done = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        part, done = text[done : mark.end()], mark.end()
        parts.append("\n" * part.count("\n") if depth else part)
        depth = depth + 1 if mark[1] == "{" else max(depth - 1, 0)
    return "".join(parts) + ("" if depth else text[done:])
