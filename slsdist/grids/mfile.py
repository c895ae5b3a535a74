"""Reads a MATPOWER .m case file, including the statements that follow its matrices.

Many public cases give ohms and kW, and convert them in code at the end of the file. A reader that skips
that code is wrong by a factor of 1,000, so a statement that is not understood is always an error.
"""

import copy
import re
from bisect import bisect_left
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from slsdist.errors import InputError
from slsdist.grids.columns import EXTENSIONS, FIELDS, INDEX_FUNCTIONS
from slsdist.io.matlab import MAX_NESTING, NAME, STRING, Expressions, Unsupported, numeric, scalar, spelling
from slsdist.io.text import read_text

_HEADER = re.compile(r"function\s*(?:\[([\w\s,]+)\]|(\w+))\s*=\s*[\w-]+[ \t]*(?:\([\w\s,]*\))?", re.IGNORECASE)
_WORD = re.compile(r"\w+")
_FIELD = re.compile(r"\.[A-Za-z]\w*")
_SEPARATORS = re.compile(r"[;,\n]+")
_ONLY_PRINTS = ("disp", "fprintf", "warning", "clc")
_RUNS_CODE = ("eval", "evalc", "evalin", "assignin", "feval", "run", "load", "builtin", "cellfun", "str2func")
_OPENS_BLOCK = ("if", "for", "parfor", "while", "switch", "try")
_CLOSES_BLOCK = ("end", "endif", "endfor", "endwhile", "endswitch", "endfunction")


@dataclass(frozen=True)
class MFile:
    """The fields of the case, and for each matrix that was written out, the line of each row."""

    fields: dict[str, Any]
    lines: dict[str, list[int]]


def read_mfile(path: Path) -> MFile:
    text = _without_block_comments(read_text(path))
    breaks = [match.start() for match in re.finditer("\n", text)]
    script = _Script(text)
    try:
        fields = script.run()
    except Unsupported as error:
        number = bisect_left(breaks, script.at)
        shown = " ".join(text[breaks[number - 1] + 1 if number else 0 :].partition("\n")[0].split())
        raise InputError(
            f'{path}, line {number + 1}: {error}, in "{shown[:70]}". slsdist does not skip what could change '
            "the data. Correct the line, or load the case in MATLAB and write it out with savecase."
        ) from None
    return MFile(fields, {key: [bisect_left(breaks, at) + 1 for at in starts] for key, starts in script.rows.items()})


def _without_block_comments(text: str) -> str:
    if "%{" not in text and "#{" not in text:
        return text
    lines, depth = text.split("\n"), 0
    for k, line in enumerate(lines):
        depth += line.strip() in ("%{", "#{")
        if depth:
            lines[k] = "%"
            depth -= line.strip() in ("%}", "#}")
    return "\n".join(lines)


class _Script(Expressions):
    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.rows: dict[str, list[int]] = {}
        self._outputs = ["mpc"]
        self._open_ifs = 0

    def run(self) -> dict[str, Any]:
        self._next_statement()
        if header := _HEADER.match(self.text, self.at):
            self._outputs, self.at = _WORD.findall(header[1] or header[2]), header.end()
        while self._next_statement() and self._statement():
            self.skip()
            if self.peek() not in ("", ";", ",", "\n"):
                raise Unsupported("the statement goes on in a way that is not supported")
        if len(self._outputs) > 1:  # version 1 of the format returns the matrices one by one
            return {name: self.variables[name] for name in self._outputs if name in self.variables}
        case = self.variables.get(spelling(self.variables, self._outputs[0]) or "")
        return case if isinstance(case, dict) else {}

    def _next_statement(self) -> bool:
        while self.skip() or self.take(_SEPARATORS):
            pass
        return self.at < len(self.text)

    def _statement(self) -> bool:
        """Carry out one statement. Returns false when the function has ended."""
        if self.accept("["):
            self._index_names()
            return True
        name = self.take(NAME) or ""
        word = name.lower()
        if word in ("return", "function") or (word in _CLOSES_BLOCK and not self._open_ifs):
            if (
                word != "return"
                and self._next_statement()
                and word != "function"
                and self.peek(8).lower() != "function"
            ):
                raise Unsupported("there is code after the end of the function")
            return False
        if word in _CLOSES_BLOCK:
            self._open_ifs -= 1
        elif word == "if":
            self._conditional()
        elif word == "define_constants":
            self.variables |= {k: scalar(v) for names in INDEX_FUNCTIONS.values() for k, v in names.items()}
        elif word in _ONLY_PRINTS and name not in self.variables:
            self._pass_over()
        elif name:
            self._assignment(name)
        else:
            raise Unsupported("this statement is not supported")
        return True

    def _index_names(self) -> None:
        """[PQ, PV, ...] = idx_bus"""
        names = []
        while not self.accept("]"):
            if not (name := "~" if self.accept("~") else self.take(NAME)):
                raise Unsupported("expected a name")
            names.append(name)
            self.accept(",")
        self.expect("=")
        self.skip()
        known = INDEX_FUNCTIONS.get((self.take(NAME) or "").lower(), {})
        if len(names) > len(known):
            raise Unsupported(f"only {', '.join(INDEX_FUNCTIONS)} can give several values")
        if self.accept("("):
            self.expect(")")
        self.variables |= {name: scalar(value) for name, value in zip(names, known.values(), strict=False)}

    def _conditional(self) -> None:
        """An `if` on one number, with no `else`: some cases switch a block off that way."""
        condition = numeric(self.expression())
        self.skip()
        if condition.size != 1 or self.peek() not in (";", ",", "\n"):
            raise Unsupported("only an `if` on a single number is supported")
        if condition.item():
            self._open_ifs += 1
            return
        depth = 1
        while depth:
            if not self._next_statement():
                raise Unsupported("an `if` has no `end`")
            start, word = self.at, (self.take(NAME) or "").lower()
            if depth == 1 and word in ("else", "elseif"):
                raise Unsupported("`else` is not supported")
            depth += (word in _OPENS_BLOCK) - (word in _CLOSES_BLOCK)
            self.at = start
            self._pass_over(harmless=True)

    def _pass_over(self, *, harmless: bool = False) -> None:
        """Move to the end of a statement without evaluating it."""
        depth = 0
        while True:
            after_value = not self.skip() and bool(re.match(r"[\w)\]}.']", self.text[self.at - 1]))
            symbol = self.peek()
            if not symbol and depth:
                raise Unsupported("a bracket is never closed; the file may be cut short")
            if not symbol or (depth == 0 and symbol in ";,\n"):
                return
            if word := self.take(_WORD):
                if word.lower() in _RUNS_CODE and not harmless:
                    raise Unsupported(f"'{word}' could run other code")
            elif (symbol == "'" and after_value) or not self.take(STRING):
                depth += (symbol in "([{") - (symbol in ")]}")
                self.at += 1
                if depth < 0:
                    raise Unsupported(f"'{symbol}' closes no bracket")

    def _assignment(self, name: str) -> None:
        path = [name]
        while field := self.take(_FIELD):
            path.append(field[1:])
        if len(path) > MAX_NESTING:
            raise Unsupported("the struct is nested too deeply")
        scope = self.variables
        for parent in path[:-1]:
            scope = scope.setdefault(spelling(scope, parent) or parent, {})
            if not isinstance(scope, dict):
                raise Unsupported(f"'{parent}' is not a struct")
        key = path[-1]
        is_case = len(path) > 1 and name.lower() == self._outputs[0].lower()
        if is_case and path[1].lower() not in FIELDS and path[1] not in EXTENSIONS:
            return self._unknown_field(scope, key)
        if self.accept("("):
            return self._assign_part(scope.get(spelling(scope, key) or ""), key)
        if not self.accept("=") or self.peek() == "=":
            raise Unsupported("this statement is not supported")
        self.skip()
        literal, value = self.peek() == "[", self.expression()
        # Variables are values in MATLAB: a later change to one must not show in another.
        scope[key] = _copied(value)
        if is_case or len(self._outputs) > 1:
            self.rows[key.lower()] = self.row_starts if literal else []

    def _unknown_field(self, scope: dict[str, Any], key: str) -> None:
        """slsdist has no use for the field, so it may hold anything, unless a later statement reads it."""
        start = self.at
        try:
            self.expect("=")
            scope[key] = _copied(self.expression())
            self.skip()
            if self.peek() in ("", ";", ",", "\n"):
                return
        except Unsupported:
            pass
        self.at, scope[key] = start, None
        self._pass_over()

    def _assign_part(self, matrix: Any, name: str) -> None:
        if matrix is None:
            raise Unsupported(f"'{name}' is not a matrix or function that this reader knows")
        index = self.subscripts(numeric(matrix))
        self.expect("=")
        value, shape = numeric(self.expression()), matrix[index].shape
        if value.size != 1 and value.shape != shape and not (1 in shape and value.shape == shape[::-1]):
            raise Unsupported(f"a {value.shape} value cannot fill a {shape} part; deleting rows is not supported")
        matrix[index] = value if value.size == 1 else value.reshape(shape)


def _copied(value: Any) -> Any:
    if isinstance(value, dict) and any(isinstance(field, dict) for field in value.values()):
        raise Unsupported("copying a nested struct is not supported")
    return value if isinstance(value, list) else copy.deepcopy(value)
