"""Check that a caller's number is in range. Python and NumPy numbers are both accepted."""

from numbers import Real
from typing import NamedTuple

from iscsisync.common.errors import ParameterError


class Range(NamedTuple):
    least: float
    most: float
    multiple: int  # 0 where it need not be a whole number
    wanted: str  # what the error message asks for

    def checked(self, value: object) -> int | float:
        """Return the value as a plain `int` if it must be whole, and else as a `float`."""
        if isinstance(value, bool) or not isinstance(value, Real):
            raise ParameterError(f"{value!r} is not a number: give {self.wanted}")
        number: float = value  # type: ignore[assignment]
        if not self.least <= number <= self.most or (self.multiple and number % self.multiple):
            raise ParameterError(f"{number} is out of range: give {self.wanted}")
        return int(number) if self.multiple else float(number)


MARKER_INTERVALS = Range(
    4, 16 << 20, 4, "a marker interval that is a multiple of 4 up to 16M, such as 8192"
)
