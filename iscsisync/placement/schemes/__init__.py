"""The framing schemes, one module each, in the order in which reports show them."""

from collections.abc import Iterable

from iscsisync.common.errors import ParameterError
from iscsisync.placement.scheme import Scheme
from iscsisync.placement.schemes import (
    aligned,
    bounds,
    fixed_size,
    length_only,
    marker_byte,
    markers,
    urgent,
)

SCHEMES: dict[str, Scheme] = {
    scheme.name: scheme
    for scheme in (
        bounds.IN_ORDER,
        length_only.SCHEME,
        markers.SCHEME,
        urgent.SCHEME,
        urgent.COALESCED,
        marker_byte.SCHEME,
        fixed_size.SCHEME,
        bounds.IDEAL,
        aligned.SCHEME,
    )
}
DEFAULT_SCHEMES = ("in-order", "length-only", "markers", "urgent", "ideal")
BOUNDS = ("in-order", "ideal")
AS_SENT = urgent.COALESCED.name
SIMULATED_SCHEMES = tuple(name for name in SCHEMES if name in (*DEFAULT_SCHEMES, AS_SENT))


def scheme_names(given: Iterable[str] | str) -> list[str]:
    """Parse scheme names, which may be comma-separated or `all`, into the reports' order."""
    items = [given] if isinstance(given, str) else given
    names = {name.strip().lower() for item in items for name in str(item).split(",")}
    if unknown := sorted(names - {*SCHEMES, "all"}):
        raise ParameterError(
            f"{unknown[0]!r} is not a scheme: choose from {', '.join(SCHEMES)} or all"
        )
    return [name for name in SCHEMES if name in names or "all" in names]
