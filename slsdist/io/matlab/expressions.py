"""Parses MATLAB expressions. It works on the text, without tokens, because spaces matter inside brackets."""

import re
from array import array

import numpy as np

from slsdist.io.limits import MAX_NESTING
from slsdist.io.matlab import syntax
from slsdist.io.matlab.syntax import Budget, Expression, Unsupported
from slsdist.io.matlab.values import characters, scalar

NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)
FIELD = re.compile(r"\.[A-Za-z]\w*", re.ASCII)
# No group here is repeated possessively, because Python 3.11.2 matches that wrongly.
STRING = re.compile(r"'(?>(?:[^'\n]++|'')*)'|\"(?>(?:[^\"\n]++|\"\")*)\"")
# A dot belongs to the number unless it starts an operator or a continuation.
_NUMBER = re.compile(r"(?:\d++(?:\.(?![*/^']|\.\.)\d*+)?|\.\d++)(?:[eEdD][+-]?\d++)?(?!\w)", re.ASCII)
_BLANK = re.compile(r"(?:[ \t\xa0\f]+|\.\.\.[^\n]*\n?|[%#][^\n]*)*")
# Nearly all of a large file is rows of plain numbers. Reading those a row at a time is what makes it quick.
_PLAIN = r"(?>[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|Inf))"
_PLAIN_ROW = re.compile(
    rf"((?>{_PLAIN}(?:(?:[ \t]++(?:,[ \t]*+)?|,[ \t]*+){_PLAIN}){{0,9999}}))[ \t]*+(?:[;\n][;\n \t]*+|(?=[\]%]))",
    re.ASCII,
)
_WITH_COMMA = r"[+-]?\d++(?:,\d++)?(?:[eE][+-]?\d++)?"
_DECIMAL_COMMAS = re.compile(
    rf"(?=[-+\deE \t]*\d,\d){_WITH_COMMA}(?>(?:[ \t]++{_WITH_COMMA}){{3,9999}})[ \t]*+[;\n\]%]"
)
_BINARY = re.compile(r"\|\|?|&&?|[=~!<>]=|[<>:+-]|\.?[*/]")
_PREFIX = re.compile(r"[-+~!]")
_POWER = re.compile(r"\.?\^")
_TRANSPOSE = re.compile(r"\.?'")
_LONE_COLON = re.compile(r":(?=[ \t]*[,)}])")
# From the loosest binding to the tightest. Signs, and then powers, bind tighter still.
_LEVELS = ("||", "&&", "|", "&", "== ~= != < <= > >=", ":", "+ -", "* / .* ./")
_LEVEL = {operator: level for level, operators in enumerate(_LEVELS) for operator in operators.split()}


class ExpressionParser:
    """A position in the text, which moves on as expressions are parsed."""

    def __init__(self, text: str, budget: Budget) -> None:
        self.text = text
        self.at = 0
        self.budget = budget
        self._depth = 0
        self._spaced = False  # inside [] and {}, a space separates elements

    def skip(self) -> bool:
        """Pass blanks, comments and continuations. Returns whether there were any."""
        return bool(self.take(_BLANK))

    def take(self, pattern: re.Pattern[str]) -> str | None:
        if match := pattern.match(self.text, self.at):
            self.at = match.end()
            return match[0]
        return None

    def peek(self) -> str:
        return self.text[self.at : self.at + 1]

    def accept(self, symbol: str) -> bool:
        self.skip()
        found = self.text.startswith(symbol, self.at)
        self.at += len(symbol) * found
        return found

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise Unsupported(f"expected '{symbol}'")

    def expression(self, *, spaced: bool = False) -> Expression:
        self._depth += 1
        outer = self._spaced
        self._spaced = spaced
        try:
            _check_depth(self._depth)
            return self._binary(0)
        finally:
            self._depth = self._depth - 1
            self._spaced = outer

    def _binary(self, loosest: int) -> Expression:
        node = self._prefixed(exponent=False)
        while operator := self._operator(loosest):
            level = _LEVEL[operator]
            rest = []
            while operator:
                rest.append((operator.replace("!", "~"), self._binary(level + 1)))
                operator = self._operator(level)
            if level != _LEVEL[":"]:
                node = syntax.Chain(node, tuple(rest))
            elif len(rest) <= 2:
                node = syntax.Range((node, *(part for _, part in rest)))
            else:
                raise Unsupported("a range has at most three parts")
        return node

    def _operator(self, loosest: int) -> str | None:
        start = self.at
        space_before = self.skip()
        found = self.take(_BINARY)
        # In a matrix, [1 -2] has two elements, while [1 - 2] and [1-2] have one.
        is_sign = found in ("+", "-") and self._spaced and space_before and not self.skip()
        if found is None or is_sign or _LEVEL[found] < loosest:
            self.at = start
            return None
        return found

    def _prefixed(self, *, exponent: bool) -> Expression:
        operators = []
        self.skip()
        while operator := self.take(_PREFIX):
            operators.append(operator.replace("!", "~"))
            _check_depth(len(operators))
            self.skip()
        node = self._primary() if exponent else self._power()
        for operator in reversed(operators):
            self.budget.parse()
            node = syntax.Unary(operator, node)
        return node

    def _power(self) -> Expression:
        node = self._primary()
        depth = 0
        while True:
            start = self.at
            if self.take(_TRANSPOSE):
                node = syntax.Unary("'", node)
            else:
                self.skip()
                if not (operator := self.take(_POWER)):
                    self.at = start
                    return node
                node = syntax.Chain(node, ((operator, self._prefixed(exponent=True)),))
            self.budget.parse()
            depth += 1
            _check_depth(depth)

    def _primary(self) -> Expression:
        self.budget.parse()
        if number := self.take(_NUMBER):
            return syntax.Constant(scalar(float(number.lower().replace("d", "e"))))
        if quoted := self.take(STRING):
            self.budget.parse(len(quoted))
            string = quoted[1:-1].replace(quoted[0] * 2, quoted[0])
            return syntax.Constant(string if quoted[0] == '"' else characters(string))
        if name := self.take(NAME):
            selectors = []
            while selector := (field[1:] if (field := self.take(FIELD)) else self.subscripts()):
                selectors.append(selector)
                self.budget.parse()
                _check_depth(len(selectors))
            return syntax.Reference(name, tuple(selectors))
        if self.accept("("):
            node = self.expression()
            self.expect(")")
            return node
        if self.accept("["):
            return self._matrix("]")
        if self.accept("{"):
            return self._matrix("}")
        raise Unsupported("expected a number, a name or a bracket")

    def subscripts(self) -> syntax.Subscripts | None:
        start = self.at
        if (self.skip() and self._spaced) or self.peek() not in ("(", "{"):
            self.at = start
            return None
        closer = ")" if self.peek() == "(" else "}"
        self.at += 1
        items: list[Expression | None] = []
        while not self.accept(closer):
            if items and not self.accept(","):
                raise Unsupported(f"expected ',' or '{closer}'")
            self.skip()
            self.budget.parse(1)
            items.append(None if self.take(_LONE_COLON) else self.expression())
        return syntax.Subscripts(tuple(items), braces=closer == "}")

    def _matrix(self, closer: str) -> syntax.Matrix:
        rows: list[syntax.Row | syntax.PlainRows] = []
        opened = self.at
        while True:
            self.skip()
            symbol = self.peek()
            if not symbol:
                raise Unsupported(f"the bracket is never closed by '{closer}'; the file may be cut short", opened)
            if symbol in (closer, ";", "\n", ","):
                self.at += 1
                if symbol == closer:
                    return syntax.Matrix(tuple(rows), braces=closer == "}")
            else:
                self.budget.parse()
                rows.append((self._plain_rows() if closer == "]" else None) or self._row(closer))

    def _plain_rows(self) -> syntax.PlainRows | None:
        values = array("d")
        starts = list[int]()
        width = 0
        while match := _PLAIN_ROW.match(self.text, self.at):
            if "," in match[1]:
                self._refuse_decimal_commas()
            words = match[1].replace(",", " ").split()
            if starts and len(words) != width:
                break
            width = len(words)
            self.budget.parse(width + 5)  # its start takes the memory of five values
            values.extend(map(float, words))
            starts.append(self.at)
            self.at = match.end()
        return syntax.PlainRows(np.frombuffer(values).reshape(-1, width), starts) if starts else None

    def _refuse_decimal_commas(self) -> None:
        if _DECIMAL_COMMAS.match(self.text, self.at):
            raise Unsupported("the row seems to have decimal commas; write decimal points")

    def _row(self, closer: str) -> syntax.Row:
        self._refuse_decimal_commas()
        row = syntax.Row(self.at, [])
        ends = (closer, ";", "\n", "")
        while self.peek() not in ends:
            row.items.append(self.expression(spaced=True))
            if not self.skip() and self.peek() not in (*ends, ","):
                raise Unsupported("expected a space, comma or semicolon after the value")
            while self.accept(","):
                pass
        return row


def _check_depth(depth: int) -> None:
    if depth > MAX_NESTING:
        raise Unsupported(f"the expression is nested more than {MAX_NESTING} levels deep")
