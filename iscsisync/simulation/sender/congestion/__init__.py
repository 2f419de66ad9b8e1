"""Congestion control algorithms, as Linux implements them. Windows are counted in segments."""

from iscsisync.simulation.network.path import NetworkPath
from iscsisync.simulation.sender.congestion.bbr import Bbr
from iscsisync.simulation.sender.congestion.control import Control
from iscsisync.simulation.sender.congestion.cubic import Cubic
from iscsisync.simulation.sender.congestion.reno import Reno
from iscsisync.simulation.sender.congestion.window import CongestionWindow, LossWindow

FOLLOWING_LOSS: dict[str, type[Control]] = {"cubic": Cubic, "reno": Reno}


def starting_window(name: str, path: NetworkPath, most: int) -> CongestionWindow:
    """Return the window of a new connection."""
    if name in FOLLOWING_LOSS:
        return LossWindow(FOLLOWING_LOSS[name](path.rtt_s), most, None)
    return Bbr(path.rtt_s, path.mss, most) if name == "bbr" else CongestionWindow(most)


def steady_window(
    name: str, path: NetworkPath, most: int, needed: int, event_rate: float
) -> CongestionWindow | None:
    """Return the window of a long-lived connection, or None if no formula gives it."""
    if name not in FOLLOWING_LOSS:
        return None
    control = FOLLOWING_LOSS[name](path.rtt_s)
    steady = int(control.steady_window(event_rate)) + 1 if event_rate else most
    return LossWindow(control, most, min(most, needed, steady))
