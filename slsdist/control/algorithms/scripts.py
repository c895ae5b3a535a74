"""An algorithm that is defined in the script that runs it.

A worker cannot import such a script, which would start the run again. So it takes from the file only the imports,
functions and classes that the algorithm uses, and is sent the values of the other global names that those use.
"""

import ast
import dis
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from slsdist.control.algorithms.data import NotPlain, copied

MODULE = "__slsdist_script__"
_DEFINITIONS = (ast.FunctionDef, ast.ClassDef)


class NotExtractable(Exception):
    """Says, as a clause, why the class cannot be taken out of its script."""


def constants_for(path: Path, name: str, namespace: Mapping[str, Any]) -> dict[str, Any]:
    """The global values that the class of that name needs, from the running script's namespace."""
    constants = {}
    for other in sorted(_needs(path, name)[1] & namespace.keys()):
        try:
            constants[other] = copied(namespace[other])
        except NotPlain:
            raise NotExtractable(
                f"it uses the script's variable '{other}', which is a {type(namespace[other]).__name__} and not numbers"
            ) from None
    return constants


def module_for(path: Path, name: str, constants: Mapping[str, Any]) -> ModuleType:
    module = ModuleType(MODULE)
    vars(module).update(constants, __file__=str(path))
    sys.modules[MODULE] = module
    exec(_compiled(_needs(path, name)[0], path), vars(module))
    return module


def _needs(path: Path, name: str) -> tuple[list[ast.stmt], set[str]]:
    """The top-level statements that the class needs, in their order; and the names that none of those defines."""
    body = ast.parse(path.read_bytes(), str(path)).body
    binding = defaultdict(list)
    for statement in body:
        for bound in _bound_by(statement):
            binding[bound].append(statement)
    if name not in binding:
        raise NotExtractable("it is not defined at the top level of the script, but within a block")
    needed = set(binding["*"])
    seen = {name}
    waiting = [name]
    while waiting:
        statements = binding.get(current := waiting.pop(), [])
        if len(statements) > 1 and any(isinstance(each, _DEFINITIONS) for each in statements):
            raise NotExtractable(f"the script defines '{current}' more than once")
        needed.update(statements)
        new = set(_globals_used(_compiled(statements, path))) - seen
        seen |= new
        waiting += new
    others = {each for each in seen - binding.keys() if not each.startswith("__")}
    return [statement for statement in body if statement in needed], others


def _bound_by(statement: ast.stmt) -> list[str]:
    """A statement that is always needed binds "*"."""
    if isinstance(statement, _DEFINITIONS):
        return [statement.name]
    if isinstance(statement, ast.ImportFrom) and statement.module == "__future__":
        return ["*"]
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return [alias.asname or alias.name.partition(".")[0] for alias in statement.names]
    return []


def _compiled(statements: list[ast.stmt], path: Path) -> CodeType:
    return compile(ast.Module(statements, []), str(path), "exec")


def _globals_used(code: CodeType) -> Iterator[str]:
    yield from (each.argval for each in dis.get_instructions(code) if each.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_used(constant)
