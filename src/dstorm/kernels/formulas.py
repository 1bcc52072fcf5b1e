"""Activations and losses as formulas on vectors. Each gives its value and its derivative.

They run once, while a kernel is compiled, and write its instructions: Numba need not analyse them.
All in a table take the same arguments, of which the last is a parameter that most ignore.
"""

import math

from dstorm.kernels.vectors import Lanes, one_of, where

# Adding this rounds to an integer n, and leaves the exponent field of 2ⁿ in the lowest bits.
ROUNDER = 1.5 * 2**23 + 127
# ln 2 in two parts, the first so short that its product with n is exact.
LN2_HIGH = 355 / 512
LN2_LOW = math.log(2) - LN2_HIGH
# Abramowitz and Stegun, 7.1.26: erfc to 1.5e-7.
ERFC_SCALE = 0.3275911
ERFC_SERIES = 0.254829592, -0.284496736, 1.421413741, -1.453152027, 1.061405429

Results = tuple[Lanes, ...]


def _polynomial(x: Lanes, *coefficients: float) -> Lanes:
    """By Horner's rule. The constant term comes first."""
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def _exponential(x: Lanes) -> Results:
    """(eˣ, eˣ − 1). It stops at e⁻⁶⁰, so that the backward pass meets no denormals."""
    x = where(x < -60, -60, x)
    # eˣ = 2ⁿ eʳ, where r is small enough for a few terms of Taylor's series.
    rounded = x * (1 / math.log(2)) + ROUNDER
    n = rounded - ROUNDER
    r = x - n * LN2_HIGH - n * LN2_LOW
    rest = _polynomial(r, *(1 / math.factorial(k) for k in range(2, 8))) * (r * r) + r
    power = rounded.low_bits_as_exponent()
    return power * rest + power, power * rest + (power - 1)


def _tanh(x: Lanes, _: Lanes) -> Results:
    """NaN for an infinite x, so that saturation cannot hide weights that have diverged."""
    less_one = _exponential(where(x > 10, 10, x) * 2)[1]
    value = less_one / (less_one + 2) + x * 0
    return value, 1 - value * value


def _leaky_relu(x: Lanes, slope: Lanes) -> Results:
    derivative = where(x > 0, 1, slope)
    return x * derivative, derivative


def _elu(x: Lanes, alpha: Lanes) -> Results:
    grown, less_one = _exponential(where(x > 0, 0, x))
    return where(x > 0, x, alpha * less_one), where(x > 0, 1, alpha * grown)


def _decay(x: Lanes) -> Lanes:
    """exp(−|x|), which cannot overflow."""
    return _exponential(where(x > 0, 0 - x, x))[0]


def _sigmoid(x: Lanes, _: Lanes) -> Results:
    small = _decay(x)
    large = 1 / (1 + small) + x * 0  # NaN for an infinite x, as in `_tanh`
    return where(x > 0, large, small * large), small * large * large


def _silu(x: Lanes, unused: Lanes) -> Results:
    gate, derivative = _sigmoid(x, unused)
    return x * gate, gate + x * derivative


def _log_one_plus(small: Lanes) -> Lanes:
    """log(1 + small) for `small` from 0 to 1, by the series of artanh."""
    z = small / (small + 2)
    return z * _polynomial(z * z, *(2 / k for k in range(1, 15, 2)))


def _softplus(x: Lanes, unused: Lanes) -> Results:
    return where(x > 0, x, 0) + _log_one_plus(_decay(x)), _sigmoid(x, unused)[0]


def _gelu(x: Lanes, _: Lanes) -> Results:
    bell = _exponential(x * x * -0.5)[0]
    t = 1 / (1 + where(x > 0, x, 0 - x) * (ERFC_SCALE / math.sqrt(2)))
    tail = _polynomial(t, *ERFC_SERIES) * t * bell * 0.5
    cdf = where(x > 0, 1 - tail, tail)
    return x * cdf, cdf + x * bell * (1 / math.sqrt(2 * math.pi))


ACTIVATIONS = {
    "identity": lambda x, _: (x, x * 0 + 1),
    "tanh": _tanh,
    "leaky_relu": _leaky_relu,
    "elu": _elu,
    "sigmoid": _sigmoid,
    "silu": _silu,
    "softplus": _softplus,
    "gelu": _gelu,
}


def _squared_error(output: Lanes, target: Lanes, _: Lanes) -> Results:
    error = output - target
    return error * error, error * 2


def _huber(output: Lanes, target: Lanes, delta: Lanes) -> Results:
    error = output - target
    slope = where(error > delta, delta, where(error < 0 - delta, 0 - delta, error))
    return slope * (error - slope * 0.5), slope


def _phase_retrieval(output: Lanes, target: Lanes, _: Lanes) -> Results:
    error = output * output - target
    return error * error, error * output * 4


def _logistic(output: Lanes, target: Lanes, floor: Lanes) -> Results:
    target = where(target < floor, floor, target)
    value = where(output > 0, output, 0) - output * target + _log_one_plus(_decay(output))
    return value, _sigmoid(output, floor)[0] - target


ENTRY_LOSSES = {
    "mse": _squared_error,
    "huber": _huber,
    "phase_retrieval": _phase_retrieval,
    "logistic": _logistic,
}

# In a kernel, each takes the formula's place in its table, and then its arguments.
activation = one_of([*ACTIVATIONS.values()])
entry_loss = one_of([*ENTRY_LOSSES.values()])
exponential = one_of([_exponential])
