"""Elementwise functions. `exp` and `log` are polynomials, since the C library's take one lane."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from .tape import operate
from .target import WIDTH
from .trace import I32, current
from .values import Complex, Value, builder, cast, promote, spread

_LN2_HIGH = 0.693359375  # has so few bits that its product with an exponent is exact
_LN2_LOW = -2.1219444005469058e-4  # log 2 − `_LN2_HIGH`


def _step(function: Callable[[Value], Value]) -> Callable[[Value], Value]:
    """Record a call as one step, under the function's name."""
    return functools.wraps(function)(lambda x: operate(function.__name__, function, x))


def where(condition: Any, a: Any, b: Any) -> Any:
    """`a` where `condition` holds, else `b`. Two Python numbers must be integers."""
    if not isinstance(condition, Value):
        return a if condition else b
    if isinstance(a, Complex) or isinstance(b, Complex):
        a, b = (z if isinstance(z, Complex) else Complex(z, 0.0) for z in (a, b))
        return Complex(where(condition, a.re, b.re), where(condition, a.im, b.im))
    if isinstance(a, int) and isinstance(b, int):
        a = cast(a, "int32" if condition.lanes else "int64")
    a, b = map(spread, promote(a, b)) if condition.lanes else promote(a, b)
    return operate("where", _select, cast(condition, "bool"), a, b)


def _select(condition: Value, a: Value, b: Value) -> Value:
    chosen = builder(condition, a, b).select(condition.ir, a.ir, b.ir)
    return Value(chosen, a.dtype, condition.fixed and a.fixed and b.fixed)


def maximum(a: Any, b: Any) -> Any:
    """The larger one; `a` if either is NaN."""
    return where(a < b, b, a)


def minimum(a: Any, b: Any) -> Any:
    """The smaller one; `a` if either is NaN."""
    return where(a > b, b, a)


def clip(x: Any, low: Any, high: Any) -> Any:
    """`x` within bounds. NaN stays."""
    return minimum(maximum(x, low), high)


def stop_gradient(x: Any) -> Any:
    """`x`, as a constant to a gradient."""
    if isinstance(x, Complex):
        return Complex(stop_gradient(x.re), stop_gradient(x.im))
    return operate("stop_gradient", lambda x: Value(x.ir, x.dtype, x.fixed), x)


def finite(x: Value) -> Value:
    """Whether `x` is neither infinite nor NaN."""
    return abs(x) < math.inf


@_step
def any_lane(condition: Value) -> Value:
    """Whether `condition` holds in at least one lane."""
    if not condition.lanes:
        return Value(condition.ir, "bool", condition.fixed)
    b, mask = current().body, ir.IntType(WIDTH)
    return Value(b.icmp_unsigned("!=", b.bitcast(condition.ir, mask), mask(0)), "bool")


def lane_sum(x: Value) -> Value:
    """The sum of a float over the lanes, in a fixed order. Not for a kernel with a gradient."""
    b, partial, count = current().body, x.ir, WIDTH
    while count > 1:
        count //= 2
        places = (ir.VectorType(I32, count)(list(range(i, i + count))) for i in (0, count))
        partial = b.fadd(*(b.shuffle_vector(partial, partial, mask) for mask in places))
    return Value(b.extract_element(partial, I32(0)), x.dtype)


@_step
def sqrt(x: Value) -> Value:
    """The square root."""
    name, operand = f"llvm.sqrt.{f'v{WIDTH}' * x.lanes}f{x.dtype[-2:]}", x.ir
    return Value(current().intrinsic(name, operand.type, [operand]), x.dtype)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Any:
    result: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        result = x * result + coefficient
    return result


@_step
def exp(x: Value) -> Value:
    """eˣ. It saturates just inside the range of normal numbers."""
    info = np.finfo(x.dtype)
    limit = (info.maxexp - 3) * math.log(2)
    x = clip(x, -limit, limit)
    # Adding this constant rounds to an integer, and leaves the biased exponent in the low bits.
    rounder = 1.5 * 2.0**info.nmant + (info.maxexp - 1)
    rounded = x * (1 / math.log(2)) + rounder
    n = rounded - rounder
    series = [1 / math.factorial(i) for i in range(7 if x.dtype == "float32" else 14)]
    power = (rounded.bitcast() << int(info.nmant)).bitcast()
    return _polynomial(x - n * _LN2_HIGH - n * _LN2_LOW, series) * power


@_step
def log(x: Value) -> Value:
    """The logarithm of a positive normal number; NaN for NaN and infinity."""
    digits, bits = int(np.finfo(x.dtype).nmant), x.bitcast()
    n = (bits - int(np.array(0.5**0.5, x.dtype).view(bits.dtype))) >> digits
    mantissa = (bits - (n << digits)).bitcast()
    t = (mantissa - 1.0) / (mantissa + 1.0)
    series = [2 / (2 * i + 1) for i in range(4 if x.dtype == "float32" else 10)]
    return t * _polynomial(t * t, series) + cast(cast(n, "int32"), x.dtype) * math.log(2) + x * 0.0
