"""Numbers of a kernel: one for all lanes, or one in each.

Python numbers take the type of the other operand. Of two floats the wider one wins, and
integers become floats only beside a float `Value` or by `cast`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir

from .tape import Step, operate
from .target import WIDTH
from .trace import I32, current

TYPES = {
    "bool": ir.IntType(1),
    "int32": ir.IntType(32),
    "int64": ir.IntType(64),
    "float32": ir.FloatType(),
    "float64": ir.DoubleType(),
}
# The real dtype of each complex one, and the other way round.
PARTS = {"complex64": "float32", "complex128": "float64"}
COMPLEX = {real: whole for whole, real in PARTS.items()}

_RANKS = list(TYPES)  # the dtypes from the narrowest to the widest


@functools.cache
def llvm_type(dtype: str, lanes: bool) -> ir.Type:
    """LLVM's type for a real `dtype`."""
    return ir.VectorType(TYPES[dtype], WIDTH) if lanes else TYPES[dtype]


def _arithmetic(on_floats: str, on_integers: str, swapped: bool = False) -> Callable[..., Any]:
    def emit(x: Value, y: Value) -> Value:
        b, fixed, name = (
            builder(x, y),
            x.fixed and y.fixed,
            on_floats if x.is_float else on_integers,
        )
        if not name:
            raise TypeError(f"{x.dtype} values have no operation {on_floats or on_integers}")
        if x.is_float:
            return Value(getattr(b, name)(x.ir, y.ir, flags=current().flags), x.dtype, fixed)
        divisor = y.ir
        if name in ("udiv", "urem"):  # dividing by zero would end the process
            zero, one = (constant(n, y.dtype, y.lanes).ir for n in (0, 1))
            divisor = b.select(b.icmp_signed("==", divisor, zero), one, divisor)
        return Value(getattr(b, name)(x.ir, divisor), x.dtype, fixed)

    def method(self: Value, other: Any) -> Any:
        if isinstance(other, Complex):
            return NotImplemented
        operands = promote(other, self) if swapped else promote(self, other)
        return operate(on_floats[1:] or on_integers, emit, *operands)

    return method


def _comparison(sign: str) -> Callable[..., Any]:
    def emit(x: Value, y: Value) -> Value:
        b = builder(x, y)
        on_floats = b.fcmp_unordered if sign == "!=" else b.fcmp_ordered
        on_integers = b.icmp_unsigned if x.dtype == "bool" else b.icmp_signed
        compare = on_floats if x.is_float else on_integers
        return Value(compare(sign, x.ir, y.ir), "bool", x.fixed and y.fixed)

    return lambda self, other: operate(sign, emit, *promote(self, other))


def _negate(x: Value) -> Value:
    b = builder(x)
    return Value(b.fneg(x.ir) if x.is_float else b.neg(x.ir), x.dtype, x.fixed)


def _magnitude(x: Value) -> Value:
    if not x.is_float:
        sign = x >> (TYPES[x.dtype].width - 1)
        return (x ^ sign) - sign
    bits = x.bitcast()
    return (bits & (2 ** (TYPES[bits.dtype].width - 1) - 1)).bitcast()


def _bitcast(x: Value) -> Value:
    dtype = ("int" if x.is_float else "float") + x.dtype[-2:]
    return Value(builder(x).bitcast(x.ir, llvm_type(dtype, x.lanes)), dtype, x.fixed)


class Value:
    """A real number, an integer or a truth value. `//` and `%` are for natural numbers.

    It is `fixed` if it follows from the sizes of the arguments alone, as a `scratch` shape must.
    """

    __array_ufunc__ = None  # a NumPy scalar on the left defers to our operators
    origin: Step | None = None  # the step that made it, if that was recorded

    def __init__(self, value: ir.Value, dtype: str, fixed: bool = False) -> None:
        self._ir, self.dtype, self.fixed = value, dtype, fixed
        self.lanes = isinstance(value.type, ir.VectorType)
        self.is_float = dtype.startswith("float")

    @property
    def ir(self) -> ir.Value:
        """LLVM's value."""
        return self._ir

    def get(self) -> Value:
        """The value at this point: of a `Variable`, a copy."""
        return self

    __add__, __radd__ = _arithmetic("fadd", "add"), _arithmetic("fadd", "add", True)
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", True)
    __mul__, __rmul__ = _arithmetic("fmul", "mul"), _arithmetic("fmul", "mul", True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", True)
    __floordiv__, __rfloordiv__ = _arithmetic("", "udiv"), _arithmetic("", "udiv", True)
    __mod__, __rmod__ = _arithmetic("", "urem"), _arithmetic("", "urem", True)
    __lshift__, __rlshift__ = _arithmetic("", "shl"), _arithmetic("", "shl", True)
    __rshift__, __rrshift__ = _arithmetic("", "ashr"), _arithmetic("", "ashr", True)
    __and__ = __rand__ = _arithmetic("", "and_")
    __or__ = __ror__ = _arithmetic("", "or_")
    __xor__ = __rxor__ = _arithmetic("", "xor")
    __lt__, __le__, __gt__, __ge__ = (_comparison(sign) for sign in ("<", "<=", ">", ">="))
    __eq__, __ne__ = _comparison("=="), _comparison("!=")

    def __neg__(self) -> Value:
        return operate("neg", _negate, self)

    def __invert__(self) -> Value:
        return self ^ (1 if self.dtype == "bool" else -1)

    def __abs__(self) -> Value:
        return operate("abs", _magnitude, self)

    def __bool__(self) -> bool:
        raise TypeError("a kernel's value is not known while tracing; use `where` or `when`")

    def bitcast(self) -> Value:
        """The bits of a float as an integer, or the other way round. No gradient passes."""
        return operate("bitcast", _bitcast, self)


class Complex:
    """A complex number. The other operand may be real."""

    __array_ufunc__ = None

    def __init__(self, re: Any, im: Any) -> None:
        self.re, self.im = re, im

    def __add__(self, other: Any) -> Complex:
        if isinstance(other, Complex):
            return Complex(self.re + other.re, self.im + other.im)
        return Complex(self.re + other, self.im)

    def __sub__(self, other: Any) -> Complex:
        if isinstance(other, Complex):
            return Complex(self.re - other.re, self.im - other.im)
        return Complex(self.re - other, self.im)

    def __mul__(self, other: Any) -> Complex:
        if not isinstance(other, Complex):
            return Complex(self.re * other, self.im * other)
        return Complex(
            self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
        )

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: Any) -> Complex:
        return -self + other

    def __truediv__(self, other: Any) -> Complex:
        if isinstance(other, Complex):
            return self * other.conj() / other.abs2()
        return Complex(self.re / other, self.im / other)

    def __neg__(self) -> Complex:
        return Complex(-self.re, -self.im)

    def plus_product(self, a: Complex, b: Complex) -> Complex:
        """This plus a·b, in four fused multiply-adds."""
        return Complex(self.re + a.re * b.re - a.im * b.im, self.im + a.re * b.im + a.im * b.re)

    def conj(self) -> Complex:
        """The conjugate."""
        return Complex(self.re, -self.im)

    def abs2(self) -> Value:
        """The squared magnitude."""
        return self.re * self.re + self.im * self.im


def builder(*operands: Value) -> ir.IRBuilder:
    """The builder of the kernel's set-up if all `operands` are fixed, or else of its body."""
    return current().setup if all(x.fixed for x in operands) else current().body


def constant(number: Any, dtype: str, lanes: bool = False) -> Value:
    """A Python number as a value."""
    text = float(number).hex() if dtype.startswith("float") else int(number)  # -0.0 is not 0.0
    return Value(_literal(text, dtype, lanes), dtype, True)


@functools.lru_cache(1024)
def _literal(text: int | str, dtype: str, lanes: bool) -> ir.Constant:
    """Shared, since llvmlite is slow to spell a vector."""
    number = TYPES[dtype](float.fromhex(text) if isinstance(text, str) else text)
    return llvm_type(dtype, lanes)([number] * WIDTH) if lanes else number


def cast(x: Any, dtype: str) -> Any:
    """`x` in a real `dtype`; both parts, if it is complex. Integers must fit, and truncate."""
    if isinstance(x, Complex):
        return Complex(cast(x.re, dtype), cast(x.im, dtype))
    if not isinstance(x, Value):
        return constant(bool(x) if dtype == "bool" else x, dtype)
    if x.dtype == dtype:
        return x
    return x != 0 if dtype == "bool" else operate("cast", lambda x: _convert(x, dtype), x)


def _convert(x: Value, dtype: str) -> Value:
    wider = _RANKS.index(dtype) > _RANKS.index(x.dtype)
    if dtype.startswith("float"):
        how = {"bool": "uitofp", "float32": "fpext", "float64": "fptrunc"}.get(x.dtype, "sitofp")
    else:
        how = "fptosi" if x.is_float else "zext" if x.dtype == "bool" else "sext"
        how = how if x.is_float or wider else "trunc"
    return Value(getattr(builder(x), how)(x.ir, llvm_type(dtype, x.lanes)), dtype, x.fixed)


def spread(x: Any) -> Any:
    """`x` broadcast to all lanes."""
    if isinstance(x, Complex):
        return Complex(spread(x.re), spread(x.im))
    return x if x.lanes else operate("spread", _in_every_lane, x)


def _in_every_lane(x: Value) -> Value:
    if isinstance(x.ir, ir.Constant):
        return constant(x.ir.constant, x.dtype, True)
    b, empty = builder(x), llvm_type(x.dtype, True)(None)
    first = b.insert_element(empty, x.ir, I32(0))
    return Value(b.shuffle_vector(first, empty, llvm_type("int32", True)(None)), x.dtype, x.fixed)


def promote(*operands: Any) -> list[Value]:
    """The operands in their common type. A lone integer takes the width of one with lanes."""
    values = [x for x in operands if isinstance(x, Value)]
    lanes = any(x.lanes for x in values)
    deciding = [x.dtype for x in values if x.is_float or x.lanes == lanes]
    dtype = max(deciding, key=_RANKS.index)
    if dtype == "bool" and any(type(x) is int and x not in (0, 1) for x in operands):
        raise TypeError("cast the truth value before it meets a number")
    if not dtype.startswith("float") and any(isinstance(x, float) for x in operands):
        raise TypeError(f"cast the {dtype} value before it meets a Python float")
    return [spread(cast(x, dtype)) if lanes else cast(x, dtype) for x in operands]
