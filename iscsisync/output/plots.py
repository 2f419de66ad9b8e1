"""Helpers for plots, which need the optional library matplotlib."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from iscsisync.common.errors import ParameterError
from iscsisync.common.files import atomic_write
from iscsisync.placement.schemes import SCHEMES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart; grey for the bounds.
_COLOURS = ("#666666", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "vosD^PXx"
KIB = 1024


def check_plot(path: Path) -> None:
    """Raise ParameterError if a plot cannot be written there, before any work starts."""
    if path.suffix.lower() not in (".png", ".svg"):
        raise ParameterError(
            f"cannot tell what kind of picture {path} is: end its name in .png or .svg"
        )
    if find_spec("matplotlib") is None:
        raise ParameterError("--plot needs matplotlib, the extra [plot]: pip install matplotlib")


def style_of(name: str) -> tuple[str, str]:
    index = list(SCHEMES).index(name)
    return _COLOURS[index % len(_COLOURS)], _MARKERS[index % len(_MARKERS)]


def new_figure(height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(10, height), layout="constrained")


def save_figure(figure: "Figure", path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=100)
