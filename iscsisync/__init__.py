"""Compare ways to recover iSCSI PDU boundaries. `__all__` lists the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from iscsisync.common.errors import CaptureError, IscsisyncError, NoIscsiError, ParameterError

if TYPE_CHECKING:
    from iscsisync.api import Analysis, Simulation, analyze, simulate

__version__ = "0.5.0"
__all__ = [
    "Analysis",
    "CaptureError",
    "IscsisyncError",
    "NoIscsiError",
    "ParameterError",
    "Simulation",
    "analyze",
    "simulate",
]


def __getattr__(name: str) -> Any:
    # NumPy is loaded on first use, so that --help answers at once.
    if name in __all__:
        return getattr(import_module("iscsisync.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
