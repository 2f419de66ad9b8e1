"""Convert results to the plain values that JSON output needs."""

from dataclasses import is_dataclass
from typing import Any

from iscsisync import __version__

SCHEMA = 1
HEADING = {"schema": SCHEMA, "version": __version__}  # opens every JSON document
_PLAIN = (int, float, str, bool, type(None))


def plain(value: Any) -> Any:
    """Return a result as nested dictionaries and lists."""
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: item if type(item) in _PLAIN else plain(item) for key, item in value.items()}
    return value


def rounded(value: Any) -> Any:
    """Round each float in a plain result to nine digits, so that all machines print the same."""
    if isinstance(value, list):
        return [rounded(item) for item in value]
    if isinstance(value, dict):
        return {key: rounded(item) for key, item in value.items()}
    if isinstance(value, float):
        return float(f"{value:.9g}") if abs(value) < 1e9 else round(value, 0)
    return value
