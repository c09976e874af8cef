"""The exponential and the logarithm, in a form that the compiler can apply to many rows at once.

NumPy's are calls into the C library when a kernel uses them, which takes one number at a time
and several times as long. These are good to a few units in the last place.
"""

import math

import numpy as np

from bayesmixed.compiled import ordered_kernel

# log 2 in two parts, of which the first times a whole exponent is exact.
_LOG_2, _LOG_2_REST = 0.6931471803691238, 1.9082149292705877e-10
_PER_LOG_2 = 1 / math.log(2)
_ROUNDER = 1.5 * 2.0**52  # added to a number, it leaves the nearest integer in the lowest bits
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_SMALLEST_NORMAL = 2.0**-1022
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, 0, -1))
_ATANH_SERIES = tuple(2 / power for power in range(21, 1, -2))


@ordered_kernel
def _exp_parts(x: float) -> tuple[float, float, float]:
    """exp(r) − 1 for the r = x − n·log 2 that is nearest zero, and two factors that make 2ⁿ."""
    x = -746.0 if x < -746.0 else 710.0 if x > 710.0 else x
    rounded = x * _PER_LOG_2 + _ROUNDER
    whole = rounded - _ROUNDER
    rest, series = x - whole * _LOG_2 - whole * _LOG_2_REST, 0.0
    for coefficient in _EXP_SERIES:
        series = series * rest + coefficient
    exponent = np.float64(rounded).view(np.int64) - _ROUNDER_BITS
    first = np.int64(((exponent >> 1) + 1023) << 52).view(np.float64)
    second = np.int64((exponent - (exponent >> 1) + 1023) << 52).view(np.float64)
    return series * rest, float(first), float(second)


@ordered_kernel
def exp(x: float) -> float:
    excess, first, second = _exp_parts(x)
    return (1 + excess) * first * second


@ordered_kernel
def expm1(x: float) -> float:
    excess, first, second = _exp_parts(x)
    large = (1 + excess) * first * second
    return large if x > 40 else excess * first * second + (first * second - 1)


@ordered_kernel
def log(x: float) -> float:
    """With x = 2ⁿ·m and m near 1, log m is the series of 2·artanh((m − 1)/(m + 1))."""
    is_tiny = x < _SMALLEST_NORMAL
    bits = np.float64(x * 2.0**54 if is_tiny else x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    near_one = np.int64(bits - (exponent << 52)).view(np.float64)
    whole = np.int64(exponent + _ROUNDER_BITS).view(np.float64) - _ROUNDER - (54 if is_tiny else 0)
    ratio, series = (near_one - 1) / (near_one + 1), 0.0
    for coefficient in _ATANH_SERIES:
        series = series * ratio**2 + coefficient
    value = whole * _LOG_2 + (2 * ratio + (ratio**3 * series + whole * _LOG_2_REST))
    special = -np.inf if x == 0 else x if x > 0 else np.nan
    return float(value) if (x > 0) & (x < np.inf) else special


@ordered_kernel
def log1p(x: float) -> float:
    total = 1 + x
    lost = (x - (total - 1)) / total  # by rounding the sum
    return log(total) + (lost if abs(x) < 1 else 0.0)
