"""The numbers that loggers, surveys and file formats write in place of a missing value."""

import numpy as np

from ..._typing import Array

_REPEATED_DIGITS = [int(digit * length) for digit in "789" for length in range(3, 11)]
_NEARLY_NINES = [99, 99.9, 99.99, 997, 998, 999.25, 999.9, 999.99, 6999, 7999, 9990, 9997, 9998]
_LONG_NINES = [9999.9, 9999.99, 99998, 99999.9, 99999.99]
_INTEGER_LIMITS = [2**15 - 1, 2**15, 2**16 - 1, 2**31, 2**32]
# The fill values of NumPy's masked arrays, of GrADS, of netCDF, and of rasters in single precision.
_FILL_VALUES = [1e20, 1e30, 9.99e8, 9.999e20, 9.96921e36, 3.4028235e38]

_CODES = np.unique(
    np.array(_REPEATED_DIGITS + _NEARLY_NINES + _LONG_NINES + _INTEGER_LIMITS + _FILL_VALUES, "f4")
)


def is_usual_code(values: Array) -> Array:
    """Return True for each value that is such a number, with either sign.

    They are compared in single precision, since a file may have held them so. Anything too large
    for that, such as the largest double, matches none.
    """
    with np.errstate(over="ignore"):
        sizes = abs(values).astype(np.float32)
    places = np.searchsorted(_CODES, sizes).clip(max=len(_CODES) - 1)
    return _CODES[places] == sizes
