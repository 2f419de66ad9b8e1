"""Warnings: oddities with stable codes, after which work goes on."""

from dataclasses import dataclass


@dataclass(frozen=True)
class WarningMessage:
    """A warning. `code` is stable across releases; `message` is for people."""

    code: str
    message: str
