"""Makes a pydantic model of declared keys."""

from collections.abc import Callable
from dataclasses import field
from functools import wraps
from typing import Any, TypeVar, dataclass_transform

from pydantic import ConfigDict, ValidationError
from pydantic.dataclasses import dataclass

from commonwatt.errors import InputError, suggest
from commonwatt.values import Problems

Model = TypeVar("Model")
_CLOSED = ConfigDict(extra="forbid")


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(field,))
def model(cls: type[Model]) -> type[Model]:
    """A frozen pydantic dataclass that raises InputError, with every key's fault."""
    made: Any = dataclass(cls, frozen=True, kw_only=True, config=_CLOSED)
    validate: Callable[..., None] = made.__init__

    @wraps(validate)
    def initialise(self: Model, *arguments: object, **keys: object) -> None:
        try:
            validate(self, *arguments, **keys)
        except ValidationError as error:
            problems = Problems()
            for fault in error.errors():
                if fault["type"] != "input":
                    key, known = fault["loc"][0], made.__dataclass_fields__
                    remedy = suggest(key, known) if isinstance(key, str) else "Name each argument."
                    raise TypeError(f"{cls.__name__} has no argument {key!r}. {remedy}") from None
                with problems.at(str(fault["loc"][0])):
                    raise InputError(*fault["ctx"]["problems"]) from None
            problems.raise_any()

    made.__init__ = initialise
    return cls
