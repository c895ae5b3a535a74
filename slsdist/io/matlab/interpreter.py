"""Works out the variables that a MATLAB data file sets.

The file is parsed into a tree, and the tree is evaluated with NumPy, within a budget. No text is ever handed to
Python, MATLAB or a shell. Whatever lies outside the subset raises `Unsupported` when it is reached.
"""

import weakref
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from slsdist.io.matlab.budget import Budget
from slsdist.io.matlab.evaluator import Evaluator, Library, spelling
from slsdist.io.matlab.indexing import delete, store
from slsdist.io.matlab.syntax import (
    Assign,
    Block,
    Chain,
    Command,
    For,
    If,
    Invalid,
    Matrix,
    Reference,
    ScriptError,
    Show,
    Statement,
    Subscripts,
    Unpack,
    Unsupported,
    While,
)
from slsdist.io.matlab.values import Array, cell, matrix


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
        return next(
            ([at for run in runs for at in run] for of, runs in self._written_out.values() if of() is value), []
        )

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
            case Assign():
                self._assign(node)
            case If():
                return self._if(node)
            case For():
                return self._for(node)
            case While():
                return self._while(node)
            case Command(name="clear"):
                self._clear(node.words)
            case Command():
                return node.name
            case Unpack():
                self._unpack(node)
            case Show(value=Reference(name=name, selectors=())) if name.lower() in self._scripts:
                self.variables.update(self.budget.copy(self._scripts[name.lower()]))
            case Show(value=Reference(name=name)) if name not in self.variables:
                raise Unsupported(f"'{name}' is not a statement that this reader knows")
            case Show():
                self.value(node.value)
        return None

    def _if(self, node: If) -> str | None:
        for at, condition, body in node.branches:
            try:
                chosen = self.holds(condition)
            except ScriptError as error:
                error.at = at if error.at is None else error.at
                raise
            if chosen:
                return self._block(body)
        return self._block(node.otherwise)

    def _for(self, node: For) -> str | None:
        values = self.budget.copy(matrix(self.value(node.values)))
        self.variables[node.name] = np.zeros((0, 0))
        with self.budget.holding({}):
            for column in range(values.shape[1]):
                self.budget.start_statement()
                self.variables[node.name] = self.budget.copy(values[:, column : column + 1])
                if (jump := self._block(node.body)) in ("break", "return"):
                    return jump if jump == "return" else None
        return None

    def _while(self, node: While) -> str | None:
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

    def _unpack(self, node: Unpack) -> None:
        if not isinstance(node.value, Reference) or node.value.name in self.variables:
            raise Unsupported("only a function can give several values")
        results, selectors = self.results(node.value, len(node.names))
        if selectors:
            raise Unsupported("only a function can give several values")
        for name, result in zip(node.names, results, strict=True):
            if name != "~":
                self.variables[name] = self.budget.copy(result, 1)

    def _assign(self, node: Assign) -> None:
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

    def _new_value(self, node: Assign) -> Any:
        if isinstance(node.part, Invalid):
            raise Unsupported(node.part.problem, node.part.at)
        if node.part is not None:
            return self._with_new_part(node, node.part)
        if isinstance(node.value, Matrix):
            self.budget.allow_for(len(node.value.rows))
            result, starts = self.literal(node.value)
            self._written_out[node.path] = weakref.ref(result), starts
            return result
        value = self.value(node.value)
        return value if isinstance(node.value, Chain) else self.budget.copy(value)

    def _with_new_part(self, node: Assign, part: Subscripts) -> Array:
        scope = self._parent(node.path, create=False)
        name = node.path[-1]
        if name in scope and scope[name] is None:
            raise Unsupported(f"'{name}' could not be read")
        if isinstance(node.value, Matrix) and not (node.value.rows or node.value.braces or part.braces):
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
