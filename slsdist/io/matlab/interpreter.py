"""Works out the variables that a MATLAB data file sets.

The file is parsed into a tree, and the tree is evaluated with NumPy, within a budget. No text is ever handed to
Python, MATLAB or a shell. Whatever lies outside the subset raises `Unsupported` when it is reached.
"""

import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from slsdist.io.matlab import syntax
from slsdist.io.matlab.functions import FUNCTIONS, call
from slsdist.io.matlab.syntax import Block, Budget, Expression, ScriptError, Statement, Unsupported
from slsdist.io.matlab.values import (
    Array,
    binary,
    cell,
    delete,
    flag,
    join,
    logical,
    matrix,
    scalar,
    select,
    span,
    store,
    unary,
)

# The results of a function that the kind of file adds, from its name and arguments; None if there is no such one.
Library = Callable[[str, Sequence[Any]], Sequence[Any] | None]


def spelling(scope: dict[str, Any], name: str) -> str | None:
    """The key for a name: itself, or else the only one that differs from it in letter case alone."""
    if name in scope:
        return name
    others = [key for key in scope if key.lower() == name.lower()]
    return others[0] if len(others) == 1 else None


def unknown(name: str) -> Unsupported:
    return Unsupported(f"'{name}' is not a variable or function that this reader knows")


class Evaluator:
    """The variables of one file. A value that it returns may share memory with one of them."""

    def __init__(self, budget: Budget, library: Library) -> None:
        self.variables: dict[str, Any] = {}
        self.budget = budget
        self._library = library
        self._end: int | None = None  # what `end` means in the index being evaluated

    def value(self, node: Expression) -> Any:
        self.budget.step()
        match node:
            case syntax.Constant():
                return node.value
            case syntax.Reference():
                return self._reference(node)
            case syntax.Chain():
                return self._chain(node)
            case syntax.Unary():
                return unary(self.budget, node.operator, self.value(node.operand))
            case syntax.Range():
                return span(self.budget, [self.value(part) for part in node.parts])
            case syntax.Matrix():
                return self.literal(node)[0]
            case syntax.Invalid():
                raise Unsupported(node.problem, node.at)

    def holds(self, condition: Expression) -> bool:
        """Whether an `if` or `while` goes ahead."""
        values = logical(self._condition(condition))
        self.budget.scan(values.size)
        return bool(values.size and values.all())

    def _condition(self, node: Expression) -> Any:
        """In a condition, & and | also stop early once a single value has decided them."""
        if not isinstance(node, syntax.Chain) or node.rest[0][0] not in ("&", "|"):
            return self.value(node)
        result = self._condition(node.first)
        for operator, operand in node.rest:
            if logical(result).size != 1 or logical(result).item() != (operator == "|"):
                result = binary(self.budget, operator, result, self._condition(operand))
        return result

    def _chain(self, node: syntax.Chain) -> Any:
        result = self.value(node.first)
        for operator, operand in node.rest:
            if operator in ("&&", "||"):
                if _single(result, operator) == (operator == "||"):
                    return flag(operator == "||")
                result = flag(_single(self.value(operand), operator))
            else:
                result = binary(self.budget, operator, result, self.value(operand))
        return result

    def _reference(self, node: syntax.Reference) -> Any:
        if node.name in self.variables:
            value = self.variables[node.name]
            selectors = node.selectors
        elif node.name.lower() == "end" and self._end is not None and not node.selectors:
            return scalar(self._end)
        elif node.name.lower() not in FUNCTIONS and (key := self._spelling(self.variables, node.name)):
            value = self.variables[key]
            selectors = node.selectors
        else:
            (value,), selectors = self.results(node, 1)
        for selector in selectors:
            if isinstance(selector, str):
                field = self._spelling(value, selector) if isinstance(value, dict) else None
                if field is None or value[field] is None:
                    raise unknown(selector)
                value = value[field]
            else:
                value = self._part(matrix(value), selector)
        return value

    def _spelling(self, scope: dict[str, Any], name: str) -> str | None:
        if name not in scope:
            self.budget.step(len(scope) / 20)
        return spelling(scope, name)

    def results(self, node: syntax.Reference, count: int) -> tuple[Sequence[Any], tuple[str | syntax.Subscripts, ...]]:
        """Call a function. Returns `count` results, and the selectors that follow its arguments."""
        name = node.name
        selectors = node.selectors
        arguments = []
        if selectors and isinstance(first := selectors[0], syntax.Subscripts) and not first.braces:
            if any(item is None for item in first.items):
                raise unknown(name)
            arguments = [self.value(item) for item in first.items if item is not None]
            selectors = selectors[1:]
        if name.lower() in FUNCTIONS:
            self.budget.step(2)
            return call(self.budget, name.lower(), arguments, count), selectors
        if (results := self._library(name, arguments)) is None:
            raise unknown(name)
        if count > len(results):
            raise Unsupported(f"'{name}' with {count} results is not supported")
        return results[:count], selectors

    def _part(self, array: Array, subscripts: syntax.Subscripts) -> Any:
        part = select(self.budget, array, self.indices(array, subscripts))
        if subscripts.braces and (array.dtype != object or part.size != 1):
            raise Unsupported("braces must pick one item of a cell array")
        return part[0, 0] if subscripts.braces else part

    def indices(self, array: Array, subscripts: syntax.Subscripts) -> list[Any]:
        if len(subscripts.items) not in (1, 2):
            raise Unsupported("a matrix takes one index or two")
        outer = self._end
        indices = []
        try:
            for axis, item in enumerate(subscripts.items):
                self._end = array.shape[axis] if len(subscripts.items) == 2 else array.size
                indices.append(None if item is None else self.value(item))
        finally:
            self._end = outer
        return indices

    def literal(self, node: syntax.Matrix) -> tuple[Array, list[list[int]]]:
        """The new matrix, and where its rows start in the text, in runs."""
        blocks = []
        starts = []
        width = None
        for row in node.rows:
            positions = row.starts if isinstance(row, syntax.PlainRows) else [row.at]
            try:
                self.budget.step()
                block = row.values if isinstance(row, syntax.PlainRows) else self._row(row, node.braces)
                if block.size and block.dtype != object:
                    if width is not None and block.shape[1] != width:
                        raise Unsupported(f"the row has {block.shape[1]} values, but the first has {width}")
                    width = block.shape[1]
            except ScriptError as error:
                error.at = positions[0] if error.at is None else error.at
                raise
            blocks.append(block)
            starts.append(positions)
        if node.braces and not blocks:
            return np.empty((0, 0), dtype=object), []
        result = join(self.budget, blocks, 0)
        one_each = all(len(block) == len(run) and block.size for block, run in zip(blocks, starts, strict=True))
        return result, starts if one_each else []

    def _row(self, row: syntax.Row, braces: bool) -> Array:
        values = [self.value(item) for item in row.items]
        # ["a"; "b"] is a list of texts, as {'a'; 'b'} is.
        if braces or all(isinstance(value, str) for value in values):
            values = [cell(self.budget.copy(value, 1)) for value in values]
        return matrix(values[0]) if len(values) == 1 else join(self.budget, values, 1)


def _single(value: Any, operator: str) -> bool:
    if logical(value).size != 1:
        raise Unsupported(f"'{operator}' needs single values; '{operator[0]}' works on each element")
    return bool(logical(value).item())


class Workspace(Evaluator):
    """Carries out statements.

    `library` has the functions that this kind of file adds, and `scripts` the variables that each of its
    scripts defines. `unused` tells the fields that may hold anything, unless a later statement reads them.
    """

    def __init__(
        self,
        budget: Budget,
        library: Library,
        scripts: Mapping[str, dict[str, Any]],
        unused: Callable[[tuple[str, ...]], bool],
    ) -> None:
        super().__init__(budget, library)
        self._scripts = scripts
        self._unused = unused
        self._written_out: dict[tuple[str, ...], tuple[weakref.ref[Array], list[list[int]]]] = {}

    def run(self, body: Block) -> None:
        with self.budget.holding(self.variables), np.errstate(all="ignore"):
            self._block(body)

    def row_starts(self, value: Any) -> list[int]:
        """Where each row of a matrix was written out. Empty if rows have been added or deleted since."""
        runs = next((runs for of, runs in self._written_out.values() if of() is value), [])
        return [at for run in runs for at in run]

    def _block(self, body: Block) -> str | None:
        """Returns "break", "continue" or "return" if one of them cut the block short."""
        for statement in body:
            try:
                self.budget.start_statement()
                if jump := self._statement(statement):
                    return jump
            except ScriptError as error:
                error.at = statement.at if error.at is None else error.at
                raise
            except RecursionError:
                raise ScriptError("the code is nested too deeply", statement.at) from None
        return None

    def _statement(self, node: Statement) -> str | None:
        match node:
            case syntax.Assign():
                self._assign(node)
            case syntax.If():
                return self._if(node)
            case syntax.For():
                return self._for(node)
            case syntax.While():
                return self._while(node)
            case syntax.Command(name="clear"):
                self._clear(node.words)
            case syntax.Command():
                return node.name
            case syntax.Unpack():
                self._unpack(node)
            case syntax.Show(value=syntax.Reference(name=name, selectors=())) if name.lower() in self._scripts:
                self.variables.update(self.budget.copy(self._scripts[name.lower()]))
            case syntax.Show(value=syntax.Reference(name=name)) if name not in self.variables:
                raise Unsupported(f"'{name}' is not a statement that this reader knows")
            case syntax.Show():
                self.value(node.value)
        return None

    def _if(self, node: syntax.If) -> str | None:
        for at, condition, body in node.branches:
            try:
                chosen = self.holds(condition)
            except ScriptError as error:
                error.at = at if error.at is None else error.at
                raise
            if chosen:
                return self._block(body)
        return self._block(node.otherwise)

    def _for(self, node: syntax.For) -> str | None:
        values = self.budget.copy(matrix(self.value(node.values)))
        self.variables[node.name] = np.zeros((0, 0))
        with self.budget.holding({}):
            for column in range(values.shape[1]):
                self.budget.start_statement()
                self.variables[node.name] = self.budget.copy(values[:, column : column + 1])
                if (jump := self._block(node.body)) in ("break", "return"):
                    return jump if jump == "return" else None
        return None

    def _while(self, node: syntax.While) -> str | None:
        while self.holds(node.condition):
            if (jump := self._block(node.body)) in ("break", "return"):
                return jump if jump == "return" else None
            self.budget.start_statement()
        return None

    def _clear(self, words: tuple[str, ...]) -> None:
        everything = not words or words[0] in ("all", "variables")
        prefixes = tuple(word[:-1] for word in words if word.endswith("*"))
        self.budget.step(len(self.variables) * (1 + len(words)) / 20)
        for name in [name for name in self.variables if everything or name in words or name.startswith(prefixes)]:
            del self.variables[name]

    def _unpack(self, node: syntax.Unpack) -> None:
        if not isinstance(node.value, syntax.Reference) or node.value.name in self.variables:
            raise Unsupported("only a function can give several values")
        results, selectors = self.results(node.value, len(node.names))
        if selectors:
            raise Unsupported("only a function can give several values")
        for name, result in zip(node.names, results, strict=True):
            if name != "~":
                self.variables[name] = self.budget.copy(result, 1)

    def _assign(self, node: syntax.Assign) -> None:
        try:
            value = self._new_value(node)
        except Unsupported:
            if not self._unused(node.path):
                raise
            if node.hazard:
                raise Unsupported(f"'{node.hazard}' could run other code") from None
            self._parent(node.path[:2], create=True)[node.path[1]] = None
            return
        self._parent(node.path, create=True)[node.path[-1]] = value
        if isinstance(value, np.ndarray):
            self.budget.allow_for(len(value) if value.size else 0)

    def _parent(self, path: tuple[str, ...], *, create: bool) -> dict[str, Any]:
        """The struct, or the variables, in which the last name of the path lives."""
        scope = self.variables
        for name in path[:-1]:
            if name not in scope:
                # MATLAB would make a second struct, and leave the one that was probably meant unchanged.
                if (other := spelling(scope, name)) and isinstance(scope[other], dict):
                    raise Unsupported(f"'{name}' differs from '{other}' only in letter case")
            elif isinstance(scope[name], dict):
                scope = scope[name]
                continue
            elif not isinstance(scope[name], np.ndarray) or scope[name].size:
                raise Unsupported(f"'{name}' is not a struct")
            if not create:
                return {}
            scope[name] = {}
            scope = scope[name]
        return scope

    def _new_value(self, node: syntax.Assign) -> Any:
        if isinstance(node.part, syntax.Invalid):
            raise Unsupported(node.part.problem, node.part.at)
        if node.part is not None:
            return self._with_new_part(node, node.part)
        if isinstance(node.value, syntax.Matrix):
            self.budget.allow_for(len(node.value.rows))
            result, starts = self.literal(node.value)
            self._written_out[node.path] = weakref.ref(result), starts
            return result
        value = self.value(node.value)
        return value if isinstance(node.value, syntax.Chain) else self.budget.copy(value)

    def _with_new_part(self, node: syntax.Assign, part: syntax.Subscripts) -> Array:
        scope = self._parent(node.path, create=False)
        name = node.path[-1]
        if name in scope and scope[name] is None:
            raise Unsupported(f"'{name}' could not be read")
        if isinstance(node.value, syntax.Matrix) and not (node.value.rows or node.value.braces or part.braces):
            if name not in scope:
                raise Unsupported(f"there is no '{name}' to delete from")
            return delete(self.budget, matrix(scope[name]), self.indices(matrix(scope[name]), part))
        given = self.value(node.value)
        value = cell(self.budget.copy(given, 1)) if part.braces else matrix(given)
        array = matrix(scope[name]) if name in scope else np.zeros((0, 0), dtype=value.dtype)
        indices = self.indices(array, part)
        if part.braces and any(index is None or matrix(index).size != 1 for index in indices):
            raise Unsupported("braces must pick one item of a cell array")
        return store(self.budget, array, indices, value)
