"""Evaluate the subset of MATLAB's expressions that case files use. Numbers are 2-D float arrays.

From the lowest precedence to the highest, the grammar is: range, sum, product, sign, power or transpose,
atom. Each has a method of `Evaluator`.
"""

from array import array
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxopf.io.matpower.scanner import Scanner
from jaxopf.validation.checks import is_whole_number

# These bound the recursion, and the memory and time, that a file can cause.
MAX_DEPTH = 32
MAX_NUMBERS = 50_000_000
# A term of an expression is charged as this many numbers, since it takes at least as long to read.
TERM_COST = 100
USE_SAVECASE = "Run the file in MATPOWER and write plain tables with savecase."

_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1, "false": 0}
_FUNCTIONS = {
    name: getattr(np, name) for name in ("sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "abs")
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}


class Evaluator:
    """A recursive-descent evaluator. A value is an array, a str, or a list for a cell array.

    Attributes:
        variables: Values by name. A struct's field has a dotted name, such as "mpc.bus".
        last_literal: The latest matrix that was written out in brackets, and the line of each of its rows.
    """

    def __init__(self, scanner: Scanner) -> None:
        self.scan = scanner
        self.variables: dict[str, Any] = {}
        self.last_literal: tuple[Any, Sequence[int]] = (None, ())
        self._depth = self._computed = 0
        self._in_brackets = False

    def expression(self, in_brackets: bool = False) -> Any:
        """Evaluate the expression at the cursor. With `in_brackets`, a space can end it."""
        if self._depth > MAX_DEPTH:
            raise self.scan.error(f"brackets nest more than {MAX_DEPTH} deep. Simplify the expression.")
        outer, self._in_brackets = self._in_brackets, in_brackets
        self._depth += 1
        value = self._sum()
        if self.scan.accept(":"):
            value = self._range(value, self._sum())
        self._depth -= 1
        self._in_brackets = outer
        return value

    def numeric(self, value: Any) -> np.ndarray:
        """Return the value, after checking that it is an array of numbers."""
        if not isinstance(value, np.ndarray):
            raise self.scan.error("found text or a cell array where a number belongs. Write a number.")
        return value

    def charge(self, count: float) -> None:
        """Count numbers against `MAX_NUMBERS` before making them, so a short file cannot fill the memory."""
        if not self._computed + count <= MAX_NUMBERS:
            raise self.scan.error(f"the file holds or computes over {MAX_NUMBERS:,} numbers. {USE_SAVECASE}")
        self._computed += int(count)

    def subscripts(self, name: str) -> tuple[np.ndarray, ...]:
        """Evaluate `(rows, columns)` into a NumPy index of a variable."""
        shape = self.numeric(self.variables[name]).shape
        self.scan.expect("(")
        rows = self._subscript(name, shape[0], "rows")
        self.scan.expect(",")
        columns = self._subscript(name, shape[1], "columns")
        self.scan.expect(")")
        self.charge(rows.size * columns.size + rows.size + columns.size)
        return np.ix_(rows, columns)

    def _subscript(self, name: str, size: int, what: str) -> np.ndarray:
        """Evaluate one subscript along an axis of length `size`, and return positions from 0."""
        if self.scan.accept(":"):
            return np.arange(size)
        at = self.numeric(self.expression()).ravel(order="F")
        if not ((at >= 1) & (at <= size) & (at == np.floor(at))).all():
            raise self.scan.error(f"an index lies outside the {size} {what} of {name}. Correct it.")
        return at.astype(int) - 1

    def _range(self, first: Any, last: Any) -> np.ndarray:
        if self.numeric(first).size != 1 or self.numeric(last).size != 1:
            raise self.scan.error("a range needs one number at each end. Correct it.")
        count = np.maximum(np.floor(last - first).item() + 1, 0)
        self.charge(count)
        return first + np.arange(count)

    def _sum(self) -> Any:
        value = self._product()
        # In brackets, [1 -2] has two entries, while [1 - 2] and [1-2] have one.
        while not (self._starts_entry() and not self.scan.space_follows()) and (
            op := self.scan.accept("+", "-")
        ):
            value = self._apply(op, value, self._product())
        return value

    def _product(self) -> Any:
        value = self._signed(self._power)
        while op := self.scan.accept("*", "/", ".*", "./"):
            value = self._apply(op, value, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Any]) -> Any:
        """Consume any leading signs, and apply them to the value that `operand` reads next."""
        negative = False
        while op := self.scan.accept("+", "-"):
            negative ^= op == "-"
        value = operand()
        return self._map(np.negative, value) if negative else value

    def _power(self) -> Any:
        value = self._atom()
        while op := self.scan.accept("^", ".^", "'", ".'"):
            value = self.numeric(value).T if "'" in op else self._apply(op, value, self._signed(self._atom))
        return value

    def _starts_entry(self) -> bool:
        """Return whether the token follows a space inside brackets, and so may start a new entry."""
        return self._in_brackets and self.scan.after_space

    def _map(self, function: Callable[..., np.ndarray], value: Any) -> np.ndarray:
        self.charge(self.numeric(value).size)
        return function(value)

    def _apply(self, op: str, left: Any, right: Any) -> np.ndarray:
        """Apply a binary operator entry by entry. True matrix operations are refused."""
        left_scalar, right_scalar = self.numeric(left).size == 1, self.numeric(right).size == 1
        # MATLAB's *, / and ^ are matrix operations, which act entry by entry only in these cases.
        elementwise = {"*": left_scalar or right_scalar, "/": right_scalar, "^": left_scalar and right_scalar}
        if not elementwise.get(op, True):
            raise self.scan.error(f"{op} on matrices is not evaluated. For each entry in turn, write .{op}")
        if not (left_scalar or right_scalar or left.shape == right.shape):
            raise self.scan.error(
                f"the two sides of {op} have shapes {left.shape} and {right.shape}. Match them."
            )
        self.charge(max(left.size, right.size))
        return _OPERATORS[op[-1]](left, right)

    def _atom(self) -> Any:
        """Evaluate a number, a string, a name, a matrix, a cell array or an expression in parentheses."""
        self.charge(TERM_COST)
        kind, word = self.scan.kind, self.scan.word
        if kind == "name":
            return self._named()
        if kind not in ("number", "string") and word not in ("(", "[", "{"):
            raise self.scan.unexpected("a value")
        line = self.scan.line
        self.scan.advance()
        if kind == "number":
            return np.array([[float(word.lower().replace("d", "e"))]])
        if kind == "string":
            return word[1:-1]
        if word == "[":
            return self._matrix(line)
        if word == "{":
            return self._cell()
        value = self.expression()
        self.scan.expect(")")
        return value

    def _named(self) -> Any:
        """Evaluate a variable, a constant, or a call of one of the known functions."""
        line, name = self.scan.line, self.scan.name()
        called = self.scan.word == "(" and not self._starts_entry()
        if name in self.variables:
            return self.variables[name][self.subscripts(name)] if called else self.variables[name]
        if name in _CONSTANTS:
            return np.array([[_CONSTANTS[name]]], float)
        if name == "struct" and called:  # An empty struct needs no value, as its fields are variables.
            self.scan.expect("(")
            return self.scan.expect(")")
        if name == "sparse" and called:
            return self._sparse()
        if name in _FUNCTIONS and called:
            return self._map(_FUNCTIONS[name], self._atom())
        fix = USE_SAVECASE if called else "Define it, or remove it."
        raise self.scan.error(
            f"{name[:40]!r} is not a known variable or function, and no code is run. {fix}", line
        )

    def _sparse(self) -> np.ndarray:
        """Evaluate `sparse(i, j, values, rows, columns)` or `sparse(rows, columns)` to a dense array.

        These are the forms that `savecase` writes.
        """
        self.scan.expect("(")
        parts = [self.numeric(self.expression()).ravel(order="F")]
        while self.scan.accept(","):
            parts.append(self.numeric(self.expression()).ravel(order="F"))
        self.scan.expect(")")
        try:
            i, j, values = np.broadcast_arrays(*parts[:-2] or [np.zeros(0)] * 3)
            shape = np.array([size.item() for size in parts[-2:]]).reshape(2)
            indices = np.c_[i, j]
            if not (
                is_whole_number(shape).all()
                and is_whole_number(indices - 1).all()
                and (indices <= shape).all()
            ):
                raise ValueError
        except ValueError:
            cause = "only sparse(i, j, values, rows, columns) is evaluated, with i and j inside that size"
            raise self.scan.error(f"{cause}. Correct it.") from None
        self.charge(np.maximum(shape, 1).prod() + indices.size)
        matrix = np.zeros(shape.astype(int))
        np.add.at(matrix, tuple(indices.T.astype(int) - 1), values)
        return matrix

    def _cell(self) -> list[Any]:
        """Evaluate a cell array, whose opening brace has been consumed.

        Strings are only labels, and are dropped. The other entries are kept as one row, so that the reader
        can warn that it ignores a table of them.
        """
        entries = []
        while not self.scan.accept("}"):
            if self.scan.kind == "string" or self.scan.word in ("\n", ";", ","):
                self.scan.advance()
            else:
                entries.append(self.expression(in_brackets=True))
        return [entries] if entries else []

    def _matrix(self, opened: int) -> np.ndarray:
        """Evaluate a matrix whose opening bracket, on line `opened`, has been consumed."""
        values, lines, width = array("d"), array("q"), 0
        while not self.scan.accept("]"):
            if self.scan.accept("\n", ";"):
                continue
            if self.scan.kind == "eof":
                raise self.scan.error(
                    "this matrix is never closed with ]. Check that the file is complete.", opened
                )
            line = self.scan.line
            row = self.scan.plain_row() or self._row()
            if lines and len(row) != width:
                cause = f"this row has {len(row)} entries, but the one on line {lines[-1]} has {width}"
                raise self.scan.error(f"{cause}. Look for a missing entry or a stray separator.", line)
            self.charge(len(row))
            values.extend(row)
            lines.append(line)
            width = len(row)
        self.last_literal = np.array(values).reshape(len(lines), width), lines
        return self.last_literal[0]

    def _row(self) -> list[float]:
        """Evaluate a row of a matrix whose entries may be expressions."""
        row: list[float] = []
        while not self._row_ends():
            entry = self.numeric(self.expression(in_brackets=True))
            if len(entry) > 1:
                raise self.scan.error(f"joining matrices is not evaluated. {USE_SAVECASE}")
            # A Python float takes several times the room of an array's entry.
            self.charge(8 * entry.size)
            row += entry.ravel().tolist()
            if not (self.scan.accept(",") or self.scan.after_space or self._row_ends()):
                raise self.scan.unexpected("a space or a comma")
        return row

    def _row_ends(self) -> bool:
        return self.scan.word in ("\n", ";", "]", "")
