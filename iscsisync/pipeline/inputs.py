"""The validated input that every command takes: files, connection filter and display filter."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from iscsisync.capture.reader import Progress
from iscsisync.common.errors import ParameterError
from iscsisync.common.period import Period
from iscsisync.tcp.endpoints import ConnectionFilter

FileName = str | os.PathLike[str]
T = TypeVar("T")


def listed(value: T | Iterable[T] | None) -> list[T]:
    """Return a list, given one value, several values or None."""
    if value is None:
        return []
    if isinstance(value, np.ndarray):
        return list(value.ravel().tolist())
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return list(value)
    return [value]


@dataclass(frozen=True)
class Input:
    """The capture's files, the connections to analyse, and the part to show."""

    paths: list[str]
    selection: ConnectionFilter = field(default_factory=ConnectionFilter)
    progress: Progress | None = None
    period: Period = field(default_factory=Period)  # the period and LUNs only choose what is shown
    luns: tuple[int, ...] = ()

    @classmethod
    def of(
        cls,
        captures: Iterable[FileName | Iterable[FileName]],
        host: str | Iterable[str] | None = None,
        port: int | Iterable[int] | None = None,
        connection: str | Iterable[str] | None = None,
    ) -> "Input":
        groups: list[list[FileName]] = [listed(given) for given in captures]
        names = [name for group in groups for name in group]
        for name in names:
            if not isinstance(name, str | bytes | os.PathLike):
                raise ParameterError(f"{name!r} is not a file's name: give a string or a path")
        paths = [os.fsdecode(name) for name in names]
        return cls(paths, ConnectionFilter.parse(listed(host), listed(port), listed(connection)))

    @property
    def name(self) -> str:
        return "the capture" if len(self.paths) != 1 or self.paths == ["-"] else self.paths[0]
