"""Read and write the text of a `.m` case.

Reading evaluates the file's assignments and `if` blocks with a small interpreter. Any other statement is
refused, and the file is never executed.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from jaxopf.io.files import read_text
from jaxopf.io.matpower.columns import ALL_COLUMNS, INDEX_FUNCTIONS
from jaxopf.io.matpower.expressions import TERM_COST, USE_SAVECASE, Evaluator
from jaxopf.io.matpower.scanner import Scanner

_SEPARATORS = ("\n", ";", ",")
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try")
_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction")
_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
# A name that MATLAB accepts for a function, and so for a `.m` file.
FUNCTION_NAME = re.compile(r"(?!(?:case|end|for|function|if|switch|while)$)[A-Za-z]\w{0,62}", re.ASCII)


@np.errstate(all="ignore")
def read_script(path: Path) -> tuple[dict[str, Any], dict[str, Sequence[int]], str]:
    """Return a case's fields, the line of each row of each table, and the name on its function line."""
    script = _Interpreter(Scanner(read_text(path), str(path)))
    outputs, title = script.header()
    if outputs == ["chgtab"]:
        raise script.scan.error(
            "this is a table of changes (chgtab), not a case. Pass the case that it changes."
        )
    script.run()
    fields = _fields(outputs, script.variables)
    case = {field: script.variables[name] for field, name in fields.items() if name in script.variables}
    lines = {field: script.lines[name] for field, name in fields.items() if name in script.lines}
    return case, lines, title


def _fields(outputs: list[str], variables: dict[str, Any]) -> dict[str, str]:
    """Map each field of the case to the variable that holds it.

    A function of version 1 returns each table as an output of its own, and one of version 2 returns a struct.
    Without a function line, the case is a struct with a bus field, or else the loose variables.
    """
    if len(outputs) > 1:
        return dict(zip(_VERSION_1_OUTPUTS, outputs, strict=False))
    structs = [name[:-4] for name in variables if name.lower().endswith(".bus")]
    guess = "mpc" if "mpc" in structs else next(iter(structs), "")
    struct = outputs[0] if outputs else guess
    prefix = f"{struct}." if struct else ""
    return {name.removeprefix(prefix): name for name in variables if name.startswith(prefix)}


class _Interpreter(Evaluator):
    """Evaluates a script's statements. `lines` has the line of each row of each table that is written out."""

    def __init__(self, scanner: Scanner) -> None:
        super().__init__(scanner)
        self.lines: dict[str, Sequence[int]] = {}
        self._structs: set[str] = set()
        self._open_ifs = 0

    def header(self) -> tuple[list[str], str]:
        """Consume the function line, if there is one, and return its outputs and its name."""
        while self.scan.accept(*_SEPARATORS):
            pass
        if not self.scan.accept("function", "Function", "FUNCTION"):
            return [], ""
        outputs = self._names() if self.scan.accept("[") else [self.scan.name()]
        returns, title = self.scan.accept("="), self.scan.word
        # Tools put the file's name here even if it is no valid name. MATLAB ignores it, so skip the rest.
        while self.scan.word not in (*_SEPARATORS, ""):
            self.scan.advance()
        return outputs if returns else [], title

    def run(self) -> None:
        """Evaluate statements up to the end of the first function."""
        scan = self.scan
        while scan.kind != "eof":
            if scan.accept(*_SEPARATORS):
                continue
            if scan.word == "return":
                return
            if scan.accept("if"):
                self._enter_branch()
            elif self._open_ifs and scan.accept("else", "elseif"):
                self._skip_to(*_ENDS)
                self._open_ifs -= 1
            elif scan.accept(*_ENDS):
                if not self._open_ifs:
                    return self._finish()
                self._open_ifs -= 1
            else:
                self._statement()
                if scan.word not in (*_SEPARATORS, ""):
                    raise scan.unexpected("the end of the statement")
        if self._open_ifs:
            raise scan.unexpected("'end'")

    def _finish(self) -> None:
        """Check that only further functions follow the `end` of the first."""
        while self.scan.accept(*_SEPARATORS):
            pass
        if self.scan.word not in ("function", ""):
            raise self.scan.unexpected("nothing after the function's end")

    def _enter_branch(self) -> None:
        """Move into the first branch of an `if` whose condition holds, or past its end."""
        word = "elseif"
        while word == "elseif":
            condition = self.numeric(self.expression())
            if self.scan.word not in _SEPARATORS:
                raise self.scan.error(f"this condition is not evaluated. {USE_SAVECASE}")
            self.charge(condition.size)
            if condition.size and condition.all():
                break
            word = self._skip_to("else", "elseif", *_ENDS)
        self._open_ifs += word not in _ENDS

    def _skip_to(self, *stops: str) -> str:
        """Skip tokens through the first of `stops` outside nested blocks and brackets, and return it."""
        blocks = brackets = 0
        while self.scan.kind != "eof":
            word = self.scan.word
            self.scan.advance()
            brackets += (word in ("(", "[", "{")) - (word in (")", "]", "}"))
            if not brackets:
                if not blocks and word in stops:
                    return word
                blocks += (word in _BLOCKS) - (word in _ENDS)
        raise self.scan.unexpected("'end'")

    def _statement(self) -> None:
        """Evaluate an assignment, or `define_constants`. Refuse any other statement."""
        if self.scan.accept("["):
            return self._unpack(self._names())
        if self.scan.kind != "name":
            raise self.scan.unexpected("an assignment")
        line, name = self.scan.line, self.scan.name()
        if name == "define_constants":
            for constants in INDEX_FUNCTIONS.values():
                self._bind(list(constants), constants)
        elif self.scan.accept("="):
            self._assign(name, self.expression())
        elif self.scan.word == "(" and name in self.variables:
            self._assign_part(name)
        else:
            cause = f"the statement that starts with {name[:40]!r} is not evaluated, and could alter the data"
            raise self.scan.error(
                f"{cause}. If it is a title, put % before it. Otherwise: {USE_SAVECASE}", line
            )

    def _names(self) -> list[str]:
        """Consume a list of outputs such as `[a, ~, b]`, after its opening bracket."""
        names = []
        while not self.scan.accept("]"):
            names.append(self.scan.accept("~") or self.scan.name())
            self.scan.accept(",")
        return names

    def _unpack(self, names: list[str]) -> None:
        """Evaluate the rest of a statement such as `[PQ, PV, REF] = idx_bus`."""
        self.scan.expect("=")
        constants = INDEX_FUNCTIONS.get(self.scan.word, {})
        if not 0 < len(names) <= len(constants):
            raise self.scan.error(
                f"only the outputs of {', '.join(INDEX_FUNCTIONS)} are unpacked. {USE_SAVECASE}"
            )
        self.scan.advance()
        if self.scan.accept("("):
            self.scan.expect(")")
        self._bind(names, constants)

    def _bind(self, names: list[str], constants: dict[str, int]) -> None:
        """Assign the constants, in their order, to these names."""
        self.charge(TERM_COST * len(names))
        for name, number in zip(names, constants.values(), strict=False):
            self._assign(name, np.array([[number]], float))

    def _assign(self, name: str, value: Any) -> None:
        """Set a variable. An array that was not just written out is copied, as MATLAB assigns by value."""
        if name in self._structs:
            raise self.scan.error(
                f"this replaces all of {name[:40]}. Remove it, or the assignments before it."
            )
        if "." in name:
            self._structs.add(name.partition(".")[0])
        self.lines.pop(name, None)
        if value is self.last_literal[0]:
            self.lines[name], self.last_literal = self.last_literal[1], (None, ())
        elif isinstance(value, np.ndarray):
            value = self._map(np.copy, value)
        self.variables[name] = value

    def _assign_part(self, name: str) -> None:
        """Evaluate the rest of a statement `name(rows, columns) = value`."""
        index = self.subscripts(name)
        self.scan.expect("=")
        value, shape = self.numeric(self.expression()), (index[0].size, index[1].size)
        if value.size != 1 and value.shape != shape and not (1 in shape and value.shape == shape[::-1]):
            raise self.scan.error(
                f"values of shape {value.shape} do not fit this part of {name}. {USE_SAVECASE}"
            )
        self.variables[name][index] = value if value.size == 1 else value.reshape(shape)


def write_script(case: Mapping[str, Any], path: Path, name: str) -> Iterator[str]:
    """Yield the lines of a `.m` file at `path` that defines the case of the grid called `name`."""
    yield f"function mpc = {path.stem if FUNCTION_NAME.fullmatch(path.stem) else 'saved_case'}"
    # `repr` escapes any line break in the name, which would end the comment and start code.
    yield f"% The grid {name!r}, written by jaxopf."
    for key, value in case.items():
        if isinstance(value, str):
            yield f"mpc.{key} = '{value}';"
        elif isinstance(value, coo_array):
            parts = (f"[{_format_numbers(part, ' ')}]" for part in (value.row + 1, value.col + 1, value.data))
            yield f"mpc.{key} = sparse({', '.join(parts)}, {value.shape[0]}, {value.shape[1]});"
        elif np.ndim(value) == 0:
            yield f"mpc.{key} = {_format_numbers([value], '')};"
        else:
            yield from _table_lines(key, np.asarray(value))


def _table_lines(key: str, table: np.ndarray) -> Iterator[str]:
    """Yield the lines that assign one table, under a comment with its columns' names where known."""
    yield ""
    if key in ALL_COLUMNS:
        yield "\t".join(["%", *ALL_COLUMNS[key][: table.shape[1]]])
    yield f"mpc.{key} = ["
    yield from ("\t" + _format_numbers(row, "\t") + ";" for row in table)
    yield "];"


def _format_numbers(values: np.ndarray | list[object], separator: str) -> str:
    """Join numbers in MATLAB's syntax.

    Fifteen digits hide the rounding from a change of units. Whole numbers get sixteen, enough for any bus
    number.
    """
    texts = (
        f"{x:.16g}" if x.is_integer() and x else f"{x:z.15g}" for x in np.asarray(values, float).tolist()
    )
    return separator.join(texts).replace("inf", "Inf").replace("nan", "NaN")
