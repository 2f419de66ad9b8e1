"""Run the command line as under NumPy 1.26 on Windows, whose default integer has 32 bits."""

import numpy as np


def is_python_int(value):
    if isinstance(value, list | tuple):
        return bool(value) and all(map(is_python_int, value))
    return type(value) is int


def narrow(make, is_default):
    def narrowed(*arguments, **named):
        made = make(*arguments, **named)
        if (
            getattr(made, "dtype", None) != np.int64
            or "dtype" in named
            or not is_default(*arguments)
        ):
            return made
        small = made.astype(np.int32)
        return small if np.array_equal(small, made) or make is cumsum else made

    return narrowed


cumsum = np.cumsum
np.array = narrow(np.array, lambda values, *dtype: not dtype and is_python_int(values))
np.full = narrow(np.full, lambda _shape, value, *dtype: not dtype and is_python_int(value))
np.arange = narrow(np.arange, lambda *bounds: is_python_int(bounds))
np.where = narrow(np.where, lambda _mask, *values: is_python_int(values))
np.cumsum = narrow(cumsum, lambda values, *_: np.asarray(values).itemsize < 8)

if __name__ == "__main__":
    from iscsisync.cli import run

    run()
