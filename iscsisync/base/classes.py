"""Dataclasses that are quick to define.

`dataclass` compiles each method that it adds, which for all of ours took a sixth of the start-up.
"""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")


@dataclass_transform(eq_default=False, field_specifiers=(field,))
def light_dataclass(cls: type[T]) -> type[T]:
    """One with slots, whose instances are equal only to themselves."""
    cls.__doc__ = cls.__doc__ or cls.__name__  # making one up takes as long as a method
    cls.__repr__ = _repr  # type: ignore[method-assign]
    return dataclass(eq=False, repr=False, slots=True)(cls)


def _repr(self: Any) -> str:
    values = ", ".join(f"{one.name}={getattr(self, one.name)!r}" for one in fields(self))
    return f"{type(self).__name__}({values})"
