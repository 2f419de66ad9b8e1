"""Congestion controls, as Linux has them. Windows count segments."""

from iscsisync.simulation.congestion.control import Control
from iscsisync.simulation.congestion.cubic import Cubic
from iscsisync.simulation.congestion.reno import Reno

# `none` has no control: the sender keeps its window full whatever happens.
CONTROLS: dict[str, type[Control] | None] = {"cubic": Cubic, "reno": Reno, "none": None}
