"""Warnings report something unusual in the input, after which work continues."""

from dataclasses import dataclass


@dataclass(frozen=True)
class WarningMessage:
    """A warning. `code` is stable across releases; `message` is for people."""

    code: str
    message: str
