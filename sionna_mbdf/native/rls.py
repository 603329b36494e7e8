"""Recursive least squares for the channel and the noise, in float64. Lanes are packets.

A state is one scratch array, laid out as the tensor that users carry; the classes are views of it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from .. import rls_plan as plan
from .linear import WIDE
from .simd import (
    Array,
    Best,
    Complex,
    Value,
    any_lane,
    cast,
    dot,
    exp,
    finite,
    loop,
    sqrt,
    tabulate,
    var,
    when,
    where,
)


class Setup(NamedTuple):
    """The sizes and options of a recursion. All but `colored` are passed at run time.

    A state has `size` rows. The constellation's `points` [Q] have a mean `energy`, and `chance`
    holds their `rls_plan.chance_factors`. `weigh` is one or zero.
    """

    colored: bool
    num_antennas: Any
    num_streams: Any
    size: Any
    forgetting: Any
    log_forgetting: Any
    points: Any
    energy: Any
    chance: Any
    weigh: Any


class Matrix:
    """A complex matrix in the `rows` of a state from `at` on: all real parts, then the others."""

    def __init__(self, rows: Array, at: Any, height: Any, width: Any) -> None:
        self._rows, self._at, self._count = rows, at, height * width
        self.shape, self.end = (height, width), at + 2 * self._count

    def __getitem__(self, index: tuple[Any, Any]) -> Complex:
        row = self._at + index[0] * self.shape[1] + index[1]
        return Complex(self._rows[row], self._rows[row + self._count])

    def __setitem__(self, index: tuple[Any, Any], value: Complex) -> None:
        row = self._at + index[0] * self.shape[1] + index[1]
        self._rows[row], self._rows[row + self._count] = value.re, value.im


class Row:
    """A real attribute that lives in the `rows` of its owner, `offset` after its `at`."""

    def __init__(self, offset: int) -> None:
        self._offset = offset

    def __get__(self, owner: Any, _: Any = None) -> Any:
        return owner.rows[owner.at + self._offset]

    def __set__(self, owner: Any, value: Any) -> None:
        owner.rows[owner.at + self._offset] = value


class Channel:
    """What the past says about y = Hx + n."""

    freedom, energy, count = Row(0), Row(1), Row(2)

    def __init__(self, rows: Array, setup: Setup) -> None:
        antennas, streams = setup.num_antennas, setup.num_streams
        side = antennas if setup.colored else 1
        self.setup, self.h = setup, Matrix(rows, 0, antennas, streams)
        self.root = Matrix(rows, self.h.end, streams, streams)
        self.residual = Matrix(rows, self.root.end, side, side)
        self.rows, self.at, self.end = rows, self.residual.end, self.residual.end + 3

    @property
    def power(self) -> Value:
        """The mean received power per antenna."""
        return ratio(self.energy, self.count)

    @property
    def squares(self) -> Value:
        """The mean diagonal of `residual`."""
        side = self.residual.shape[0]
        return summed(side, lambda a: self.residual[a, a].re) / side

    @property
    def noise(self) -> Value:
        """The noise variance per antenna."""
        guess = plan.GUESS_WEIGHT * plan.GUESSED_NOISE * self.power
        return (self.squares + guess) / (self.freedom + plan.GUESS_WEIGHT)


class Sample(NamedTuple):
    """One slot: `y` and `x` times the root of its `weight`, its forgetting factor and excess."""

    y: Array
    x: Array
    weight: Value
    forgetting: Value
    excess: Value


def ratio(a: Any, b: Value) -> Value:
    """a / b, or a where b is zero."""
    return a / where(b == 0.0, 1.0, b)


def summed(count: Any, term: Callable[[Value], Any]) -> Value:
    """The real sum of `term(i)` for i below `count`. Unlike `total`, it traces the term once."""
    result = var(0.0, WIDE)
    for i in loop(count):
        result += term(i)
    return result.get()


def norm(vector: Array) -> Value:
    """The squared length."""
    return summed(vector.shape[0], lambda i: vector[i].abs2())


def times(matrix: Any, vector: Array) -> Array:
    """The product of a matrix [m,n] and a vector [n]."""
    height, width = matrix.shape
    return tabulate(height, lambda i: dot(0, width, lambda j: (matrix[i, j], vector[j]), WIDE))


def adjoint_times(matrix: Any, vector: Array) -> Array:
    """The product of the adjoint of a matrix [m,n] and a vector [m]."""
    height, width = matrix.shape
    return tabulate(
        width, lambda j: dot(0, height, lambda i: (matrix[i, j].conj(), vector[i]), WIDE)
    )


def add_outer(matrix: Matrix, a: Array, b: Array, factor: Any, keep: Any = None) -> None:
    """Make `matrix` `keep` times itself, plus `factor`·a·bᴴ."""
    for i in loop(matrix.shape[0]):
        scaled = a[i] * factor
        for j in loop(matrix.shape[1]):
            old = matrix[i, j] if keep is None else matrix[i, j] * keep
            matrix[i, j] = old.plus_product(scaled, b[j].conj())


def diagonal(root: Matrix) -> Array:
    """The diagonal of root·rootᴴ."""
    size = root.shape[0]
    return tabulate(size, lambda i: summed(size, lambda j: root[i, j].abs2()))


def widened(vector: Array) -> Array:
    """A copy in float64."""
    return tabulate(vector.shape[0], lambda i: cast(vector[i], WIDE))


def sample(setup: Setup, y: Array, x: Array, log_weight: Any = 0.0, excess: Any = 0.0) -> Sample:
    """`x` [K] received as `y` [M]. A slot that is zero or not finite adds nothing."""
    power = norm(y)
    good = (power > 0.0) & finite(power + norm(x) + log_weight)
    log_weight = where(good, cast(log_weight, WIDE), 0.0)
    scale = where(log_weight < -1e3, 0.0, exp(0.5 * log_weight))  # `exp` stops short of zero
    weight = scale * scale
    y, x = (tabulate(z.shape[0], lambda i, z=z: where(good, z[i] * scale, 0.0)) for z in (y, x))
    excess = where(good, cast(excess, WIDE), 0.0)
    return Sample(y, x, where(good, weight, 0.0), exp(scale * setup.log_forgetting), excess)


def restrain(root: Matrix, forgetting: Value, power: Any = 1.0) -> Value:
    """Keep P bounded for input of mean `power`; return the forgetting factor to go on with."""
    sizes, largest = diagonal(root), Best(WIDE, "int32")
    for i in loop(root.shape[0]):
        largest.offer(sizes[i] * power, i)
    wound = largest.merit > 10 * plan.START
    with when(any_lane(wound)):
        height = where(wound, sqrt(cast(power / plan.START, WIDE)), 0.0)
        zero = height * 0.0
        probe = tabulate(
            root.shape[0], lambda i: Complex(where(largest.along[0] == i, height, 0.0), zero)
        )
        potter(root, probe, zero + 1.0)
    return where(largest.merit > plan.CEILING, 1.0, forgetting)


def potter(root: Matrix, x: Array, forgetting: Value) -> tuple[Array, Value]:
    """Update a square root of P for the input `x`. Returns Px, and λ + xᴴPx."""
    projected = adjoint_times(root, x)
    direction, alpha = times(root, projected), forgetting + norm(projected)
    growth = 1.0 / sqrt(forgetting)
    add_outer(root, direction, projected, -growth / (alpha + sqrt(forgetting * alpha)), growth)
    return direction, alpha


def error_of(h: Any, slot: Sample) -> Array:
    """What the estimate `h` leaves unexplained."""
    expected = times(h, slot.x)
    return tabulate(slot.y.shape[0], lambda a: slot.y[a] - expected[a])


def update(known: Channel, slot: Sample) -> None:
    """Learn one more slot."""
    antennas, used = known.h.shape[0], slot.weight
    keep = restrain(known.root, slot.forgetting)
    direction, alpha = potter(known.root, slot.x, keep)
    error, share = error_of(known.h, slot), keep / alpha
    add_outer(known.h, error, direction, 1.0 / alpha)
    hidden = slot.excess / antennas * share * used / (known.freedom + plan.GUESS_WEIGHT)
    if known.setup.colored:
        add_outer(known.residual, error, error, share * share, keep + hidden)
    else:
        square = norm(error) / antennas * (share * share)
        known.residual[0, 0] = known.residual[0, 0] * (keep + hidden) + square
    keep_power = where(used > 0.0, keep, 1.0)
    known.freedom = known.freedom * keep + share * used
    known.energy = known.energy * keep_power + norm(slot.y) / antennas
    known.count = known.count * keep_power + used


class Covariance(NamedTuple):
    """The matrix `factor`·`residual` + `white`·I; without a residual, the noise is white."""

    residual: Matrix | None
    factor: Value
    white: Value

    def scaled(self, scale: Value, added: Value) -> "Covariance":
        """`scale` times this, plus `added`·I."""
        return Covariance(self.residual, self.factor * scale, self.white * scale + added)

    def write(self, s: Array) -> None:
        """Fill `s` [M,M]."""
        for a in loop(s.shape[0]):
            for b in loop(s.shape[0]):
                own = where(a == b, self.white, 0.0)
                s[a, b] = own if self.residual is None else self.residual[a, b] * self.factor + own


def covariance(known: Channel, trace: Value) -> Covariance:
    """That of y − h·x for the next vector, where P has the given `trace`."""
    setup = known.setup
    growth = 1.0 + trace * (setup.energy / setup.forgetting)
    if not setup.colored:
        return Covariance(None, growth, known.noise * growth)
    size = cast(setup.num_antennas, WIDE)
    white = size * exp(known.freedom * (-2.0 / size))
    weight = known.freedom + white
    factor = growth * (1.0 + size / weight) / weight
    return Covariance(known.residual, factor, white * known.noise * factor)
