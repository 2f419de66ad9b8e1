"""Exceptions for unusable input. Where work can continue, a `WarningMessage` is used instead."""

from collections.abc import Sequence

from iscsisync.common.warnings import WarningMessage


class IscsisyncError(Exception):
    """The base class of all errors. Its text is one line that gives the cause and the remedy."""


class CaptureError(IscsisyncError):
    """A file is missing, unreadable or not a capture."""


class ParameterError(IscsisyncError, ValueError):
    """An argument is out of range or contradicts another."""


class NoIscsiError(IscsisyncError):
    """A readable capture holds no iSCSI to work on."""

    def __init__(self, message: str, warnings: Sequence[WarningMessage] = ()) -> None:
        super().__init__(message)
        self.warnings = list(warnings)
