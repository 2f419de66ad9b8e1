"""Parse and format sizes, rates, times and bandwidths."""

import math
import re
from collections.abc import Mapping
from decimal import Decimal

from iscsisync.common.errors import ParameterError

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,3})?)\s*(\S*)\s*", re.I)
UNKNOWN = "unknown"
_SIZE_UNITS = ("B", "KiB", "MiB", "GiB", "TiB")
_PREFIXES = ("", "k", "m", "g", "t")
_SIZES = {
    prefix + suffix: Decimal(1024**power)
    for power, prefix in enumerate(_PREFIXES)
    for suffix in (("", "b", "i", "ib") if prefix else ("", "b"))
}
_BANDWIDTHS = {
    prefix + suffix: Decimal(1000**power)
    for power, prefix in enumerate(_PREFIXES)
    for suffix in ("", "bit", "bit/s", "bps", "bits", "b/s", "bits/s", "be", "b")
}
_TIMES = {"": "1", "s": "1", "ms": "1e-3", "us": "1e-6", "µs": "1e-6", "ns": "1e-9"}


def _quantity(text: str, units: Mapping[str, Decimal], expected: str) -> Decimal:
    match = _QUANTITY.fullmatch(text)
    if not match or match[2].lower() not in units:
        raise ParameterError(f"{text!r} is not {expected}")
    return Decimal(match[1]) * units[match[2].lower()]


def parse_size(text: str) -> int:
    """Parse a size in bytes. K, M, G and T are powers of 1024."""
    return int(_quantity(text, _SIZES, "a size: write it like 8192, 8K or 8KiB"))


def parse_rate(text: str) -> float:
    """Parse a rate such as `0.01` or `1%` into a number from 0 to 1."""
    units = {"": Decimal(1), "%": Decimal("0.01")}
    rate = float(_quantity(text, units, "a rate: write it like 0.01 or 1%"))
    if not 0 <= rate <= 1:
        hint = f"{text.strip()}%" if 1 < rate <= 100 and "%" not in text else "0.01 or 1%"
        raise ParameterError(f"{text!r} is not a rate between 0 and 1: write it like {hint}")
    return rate


def parse_seconds(text: str) -> float:
    units = {unit: Decimal(scale) for unit, scale in _TIMES.items()}
    return float(_quantity(text, units, "a time: write it like 200us, 5ms or 0.2s"))


def parse_bandwidth(text: str) -> float:
    """Parse a bandwidth in bits per second. K, M and G are powers of 1000."""
    if re.search(r"\d\s*[KMGTk]?B(/s|ps)\s*$", text) and not text.isupper():
        raise ParameterError(f"{text!r} is in bytes per second: give bits, like 200Mbit or 10Gb/s")
    return float(_quantity(text, _BANDWIDTHS, "a bandwidth: write it like 200Mbit or 10G"))


def _scaled(value: float, step: int, units: tuple[str, ...]) -> tuple[str, str]:
    """Return a value's three significant digits, and the unit that suits it."""
    for unit in units:
        if abs(value) < step or unit == units[-1]:
            break
        value /= step
    return f"{value:.0f}" if abs(value) >= 999.5 else f"{value:.3g}", unit


def size(byte_count: float) -> str:
    return " ".join(_scaled(byte_count, 1024, _SIZE_UNITS))


def size_range(interval: tuple[int, int] | None) -> str:
    """Return an interval such as `3-8.5 KiB`. A unit that both ends have is given once."""
    if interval is None:
        return UNKNOWN
    if not any(interval):
        return size(0)
    (low, low_unit), (high, unit) = (_scaled(end, 1024, _SIZE_UNITS) for end in interval)
    if low_unit == unit or not interval[0]:
        return f"{low}-{high} {unit}"
    return f"{low} {low_unit}-{high} {unit}"


def bandwidth(bits_per_s: float) -> str:
    return " ".join(_scaled(bits_per_s, 1000, ("bit/s", "kbit/s", "Mbit/s", "Gbit/s")))


def duration(seconds: float) -> str:
    return " ".join(_scaled(seconds * 1e6, 1000, ("us", "ms", "s"))) if seconds else "0 s"


def lasting(duration_ns: float) -> str:
    return duration(duration_ns / 10**9)


def percent(share: float) -> str:
    """Format a percentage with two decimals, or more if it would round to 0% or 100%."""
    distance = min(abs(share), abs(1 - share))
    decimals = max(2, math.ceil(-math.log10(100 * distance))) if distance else 2
    return f"{100 * share:.{min(decimals, 8)}f}%"


def rate(share: float) -> str:
    """Format a rate as a percentage that a user could type, with no exponent."""
    return f"{Decimal(f'{100 * share:g}'):f}%"


def small_percent(share: float) -> str:
    """Return a share with two decimals, or with three significant digits if it is under 1%."""
    if not 0 < share < 0.01:
        return percent(share) if share else "0%"
    return f"{100 * share:.{2 - math.floor(math.log10(100 * share))}f}%"
