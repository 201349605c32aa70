"""Rules for the primitives that work entry by entry. Their operands have one rank."""

from typing import Any

import numpy as np
from scipy import special

from mcsim.engine.interpreted.routine import Rule

Array = np.ndarray


def _unsigned(x: Array) -> Array:
    return x.view(f"u{x.itemsize}")


def div(x: Array, y: Array) -> Array:
    """Integers are rounded towards zero, and a division of them by zero has all bits set."""
    if x.dtype.kind == "f":
        return x / y
    return np.where(y == 0, ~x.dtype.type(0), (x - np.fmod(x, y)) // y)


def rem(x: Array, y: Array) -> Array:
    """The remainder of an integer by zero is that integer."""
    return np.fmod(x, y) if x.dtype.kind == "f" else np.where(y == 0, x, np.fmod(x, y))


def polynomial(x: np.ndarray, *coefficients: np.ndarray, unroll: int | None = None) -> np.ndarray:
    total = coefficients[-1] + np.zeros_like(x)
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def integer_pow(x: Array, y: int) -> Array:
    """By repeated squaring, which is quicker than NumPy's power."""
    if y < 0:
        return 1 / integer_pow(x, -y)
    if y < 2:
        return x if y else np.ones_like(x)
    half = integer_pow(x * x, y // 2)
    return half * x if y % 2 else half


def power(x: Array, y: Array) -> Array:
    """The exponent may be an integer."""
    return np.power(x, y.astype(x.dtype, copy=False))


def sign(x: Array) -> Array:
    """Unlike NumPy's, it keeps the sign of a zero."""
    return np.where(x == 0, x, np.sign(x))


def rounded(x: Array, rounding_method: int) -> Array:
    """A tie goes away from zero in method 0, and else to the even number."""
    if rounding_method:
        return np.rint(x)
    whole = np.trunc(x)
    return np.where(np.abs(x - whole) >= 0.5, whole + np.sign(x), whole)


def convert_element_type(x: Array, new_dtype: Any) -> Array:
    """A float beyond an integer type becomes its nearest value, and NaN becomes zero."""
    result = x.astype(new_dtype, copy=False)
    if x.dtype.kind != "f" or result.dtype.kind not in "iu":
        return result
    limits = np.iinfo(new_dtype)
    result[x >= limits.max], result[x <= limits.min], result[np.isnan(x)] = (
        limits.max,
        limits.min,
        0,
    )
    return result


def in_total_order(x: Array) -> Array:
    """Integers that order floats with -0.0 below 0.0, and NaN beyond infinity."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def select_n(which: Array, *cases: Array) -> Array:
    """The case that `which` numbers."""
    result = cases[-1]
    for number in reversed(range(len(cases) - 1)):
        if which.dtype == bool:
            return np.where(which, cases[1], cases[0])
        result = np.where(which <= number, cases[number], result)
    return result


def shift_right_logical(x: Array, by: Array) -> Array:
    """It shifts zeros in, also for a signed type."""
    return (_unsigned(x) >> _unsigned(by)).view(x.dtype)


def shift_right_arithmetic(x: Array, by: Array) -> Array:
    """It repeats the first bit, also for an unsigned type."""
    signed = f"i{x.itemsize}"
    return (x.view(signed) >> by.view(signed)).view(x.dtype)


EXACT: dict[str, Rule] = {
    "abs": np.abs,
    "neg": np.negative,
    "sign": sign,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "floor": np.floor,
    "ceil": np.ceil,
    "round": rounded,
    "rem": rem,
    "nextafter": np.nextafter,
    "is_finite": np.isfinite,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "lt_to": lambda x, y: in_total_order(x) < in_total_order(y),
    "le_to": lambda x, y: in_total_order(x) <= in_total_order(y),
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shift_left": np.left_shift,
    "shift_right_logical": shift_right_logical,
    "shift_right_arithmetic": shift_right_arithmetic,
    "select_n": select_n,
    "convert_element_type": convert_element_type,
}
ARITHMETIC: dict[str, Rule] = {
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": div,
    "square": np.square,
    "integer_pow": integer_pow,
    "sqrt": np.sqrt,
    "rsqrt": lambda x: 1 / np.sqrt(x),
}
ELEMENTARY: dict[str, Rule] = {
    "pow": power,
    "cbrt": np.cbrt,
    "exp": np.exp,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "polynomial": polynomial,
    "logistic": special.expit,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "erf": special.erf,
    "erfc": special.erfc,
    "erf_inv": special.erfinv,
}
SPECIAL: dict[str, Rule] = {
    "lgamma": lambda x: special.gammaln(np.where(np.isinf(x), np.abs(x), x)),
    "digamma": special.digamma,
    # At x = 0, SciPy 1.14 passes over a shape that is NaN.
    "igamma": lambda a, x: np.where(np.isnan(a), a, special.gammainc(a, x)),
    "igammac": lambda a, x: np.where(np.isnan(a), a, special.gammaincc(a, x)),
    "regularized_incomplete_beta": special.betainc,
}
RULES = EXACT | ARITHMETIC | ELEMENTARY | SPECIAL
BEFORE_JAX_0_12: dict[str, Rule] = {
    "digamma": lambda x: np.where(x == 0, np.nan, special.digamma(x)),
}
