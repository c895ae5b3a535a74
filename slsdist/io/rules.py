"""What a setting may be, written beside its field: `horizon: Annotated[int, Whole(least=1)] = 20`.

A worker holds the same classes as plain data, and must stay light. So pydantic is imported only when a table of a
configuration is built from them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated, Any


class Rule(ABC):
    """Takes the place of a field's type in pydantic's eyes. None is allowed wherever that type allows it."""

    auto = False  # whether "auto" stands for None

    @abstractmethod
    def checked_type(self) -> Any:
        """The type, annotated with pydantic's checks."""

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        from pydantic import BeforeValidator

        from slsdist.io.documents import word

        kind = self.checked_type()
        if isinstance(None, source):
            kind = kind | None
        if self.auto:
            kind = Annotated[kind, BeforeValidator(lambda value: None if word(value) == "auto" else value)]
        return handler.generate_schema(kind)


@dataclass(frozen=True)
class Whole(Rule):
    """A whole number."""

    least: int = 0
    most: int | None = None
    auto: bool = False

    def checked_type(self) -> Any:
        from pydantic import Field

        from slsdist.io import documents

        return Annotated[documents.Whole, Field(ge=self.least, le=self.most)]


@dataclass(frozen=True)
class Real(Rule):
    """A finite number."""

    least: float | None = None
    above: float | None = None
    most: float | None = None
    below: float | None = None

    def checked_type(self) -> Any:
        from pydantic import Field

        from slsdist.io import documents

        return Annotated[documents.Number, Field(ge=self.least, gt=self.above, le=self.most, lt=self.below)]


class Flag(Rule):
    """True or false, and nothing that merely converts to one."""

    def checked_type(self) -> Any:
        from slsdist.io import documents

        return documents.Flag


class OneOf(Rule):
    """One of some words, in any letter case."""

    def __init__(self, *choices: str) -> None:
        self.choices = choices

    def checked_type(self) -> Any:
        from slsdist.io import documents

        return Annotated[str, documents.one_of(*self.choices)]
