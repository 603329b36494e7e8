"""Orderings: layers that say in which order each branch decides the streams.

Every ordering maps a channel `h` [...,M,K] and a noise covariance `s` [...,M,M] to int32
permutations [...,L,K]. Entry [l, j] is the stream that branch l decides at position j. The
detectors take an ordering as a layer, by its name, or as a list of permutations. Any Keras
layer with this call can stand in.

Examples
--------
>>> import numpy as np
>>> h = np.diag([2.0, 1.0, 3.0])
>>> np.array(WeakestFirstOrdering()(h, np.eye(3))).tolist()
[[1, 2, 0], [0, 2, 1], [2, 0, 1]]
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import keras
import numpy as np
from keras import ops

from . import backend
from .backend import Tensor
from .engines.tensor import batching, lanes
from .engines.tensor.pair import Pair
from .layers import checks
from .layers import engine as engines
from .layers.base import Layer, register
from .layers.detector import channel_operands, check_channel
from .mbdf.native import orders as native_orders
from .mbdf.tensor import linear, orders

__all__ = [
    "AllPermutationsOrdering",
    "ExhaustiveOrdering",
    "FixedOrdering",
    "MMSEDifferenceOrdering",
    "StrongestFirstOrdering",
    "VBLASTOrdering",
    "WeakestFirstOrdering",
]

# The most streams for an ordering that lists all K! permutations.
_MAX_PERMUTED_STREAMS = 8


class _Ordering(Layer):
    """An ordering that gives `num_branches` orders or, for `None`, its own default."""

    _complex_inputs = ("h", "s")
    _rule: ClassVar[str]  # its name in both engines

    def __init__(
        self,
        num_branches: int | None = None,
        precision: str | None = None,
        *,
        engine: str = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.engine = engines.checked(engine)
        if num_branches is not None:
            num_branches = checks.count("num_branches", num_branches)
        self.num_branches = num_branches
        self._config.add(num_branches=num_branches, engine=engine)

    def _counts(self, num_streams: int) -> tuple[int, int]:
        """The default and the largest number of orders."""
        raise NotImplementedError

    def _repeats(self, num_streams: int, count: int) -> str | None:
        """Why the first `count` orders are not all distinct, if so."""
        return None

    def _tile(self, num_streams: int) -> int:
        return max(16, 2**15 // num_streams**3)

    def _count(self, num_streams: int) -> int:
        checks.count("the number of streams", num_streams, checks.MAX_STREAMS)
        default, most = self._counts(num_streams)
        why = f"what {type(self).__name__} can give for {num_streams} streams"
        return checks.count("num_branches", self.num_branches or default, most, why=why)

    def _check(self, h: Any, s: Any) -> None:
        if len(h.shape) < 2:
            raise ValueError(f"h must have shape [...,M,num_streams], got {list(h.shape)}")
        self._count(h.shape[-1])
        check_channel(h.shape[-1], h, s)

    def call(self, h: Tensor, s: Tensor) -> Tensor:
        """The orders [...,L,K] for `h` [...,M,K] and `s` [...,M,M]."""
        size, count, rule = h.shape[-1], self._count(h.shape[-1]), self._rule

        def kernel(h: Pair, s: Pair) -> Tensor:
            stats = linear.statistics(linear.whiten(h[:, 0], h, s))
            unit = linear.Gaussian(None, lanes.constant(np.ones(size), stats.gram.re))
            estimate = orders.replace_invalid(linear.posterior(stats, unit))
            return getattr(orders, rule)(estimate, count)

        def native_fn(h: np.ndarray, s: np.ndarray, out: np.ndarray) -> None:
            table = orders.permutations(size, None if rule == "exhaustive" else 1)
            native_orders.order(rule, table, h, s, out, backend.num_threads())

        def tensor_fn(h: Tensor, s: Tensor) -> list[Tensor]:
            return [batching.apply(kernel, channel_operands(size, h, s), "int32", self._tile(size))]

        operands = channel_operands(size, ops.stop_gradient(h), ops.stop_gradient(s))
        inputs = [x.tensor for x in operands.values()]
        if not engines.use_native(self.engine, h):
            return tensor_fn(*inputs)[0]
        shape = (*batching.batch_shape(list(operands.values())), count, size)
        return backend.on_host(native_fn, inputs, [(shape, "int32")], tensor_fn)[0]

    def compute_output_spec(self, h: Any, s: Any) -> keras.KerasTensor:
        """The shape and dtype of the output, for functional models."""
        batch = checks.broadcast({"h": h.shape[:-2], "s": s.shape[:-2]})
        return keras.KerasTensor((*batch, self._count(h.shape[-1]), h.shape[-1]), "int32")


class _TableOrdering(_Ordering):
    """Orders that do not depend on the channel."""

    def _table(self, num_streams: int, count: int) -> np.ndarray:
        raise NotImplementedError

    def call(self, h: Tensor, s: Tensor) -> Tensor:
        """The same orders [...,L,K] for every channel."""
        table = self._table(h.shape[-1], self._count(h.shape[-1]))
        batch = batching.batch_shape([batching.Operand(h, 2), batching.Operand(s, 2)])
        return ops.broadcast_to(backend.constant(table, "int32", h), (*batch, *table.shape))


def _num_permutations(layer: Layer, num_streams: int) -> int:
    why = f"the limit of {type(layer).__name__}"
    return math.factorial(checks.count("num_streams", num_streams, _MAX_PERMUTED_STREAMS, why=why))


@register
class WeakestFirstOrdering(_Ordering):
    """The default of `MBDFDetector`, by name "weakest_first". Up to K orders, K by default.

    Branch l starts at the stream with the l-th largest MMSE, whose candidates are searched,
    and then always takes the strongest stream left. Called alone it assumes full feedback and
    no prior. Inside `MBDFDetector` it ranks by the MMSE under the actual β and prior.
    """

    _rule = "weakest_first"

    def _counts(self, num_streams: int) -> tuple[int, int]:
        return num_streams, num_streams


@register
class StrongestFirstOrdering(_Ordering):
    """The default with `num_survivors`, by name "strongest_first". Up to K orders, 1 by default.

    Branch l starts at the stream with the l-th least MMSE, and then always takes the strongest
    stream left. So the first order is V-BLAST's.
    """

    _rule = "strongest_first"

    def _counts(self, num_streams: int) -> tuple[int, int]:
        return 1, num_streams


@register
class VBLASTOrdering(_Ordering):
    """One order, by name "vblast": always the least MMSE after cancelling the earlier streams."""

    _rule = "strongest_first"

    def _counts(self, num_streams: int) -> tuple[int, int]:
        return 1, 1


@register
class MMSEDifferenceOrdering(_Ordering):
    """The paper's suboptimal rule (Table I), by name "mmse_difference". K orders by default.

    The first branch goes by increasing MMSE. At each position, a later branch takes the free
    stream whose MMSE differs most from those of the earlier branches' streams there. The rule
    finds about K distinct orders and then repeats them; a detector that asks for more, other
    than the paper's 4, warns. Equal differences go to the stronger stream. It gives up to K!
    orders, but at least 4 and at most 64.
    """

    _rule = "mmse_difference"

    def _counts(self, num_streams: int) -> tuple[int, int]:
        return num_streams, min(max(math.factorial(num_streams), 4), 64)

    def _repeats(self, num_streams: int, count: int) -> str | None:
        if count <= num_streams or count == 4:
            return None
        return (
            f"ordering='mmse_difference' finds about {num_streams} distinct orders of "
            f"{num_streams} streams ('exhaustive' and 'all' repeat none)"
        )


@register
class ExhaustiveOrdering(_Ordering):
    """The paper's optimal rule, by name "exhaustive". Up to K! orders, K by default; K ≤ 8.

    The distinct orders with the least sum of MMSEs under full feedback, best first.
    """

    _rule = "exhaustive"

    def _counts(self, num_streams: int) -> tuple[int, int]:
        return num_streams, _num_permutations(self, num_streams)

    def _tile(self, num_streams: int) -> int:
        return max(4, min(512, 2**16 // math.factorial(num_streams)))


@register
class AllPermutationsOrdering(_TableOrdering):
    """All K! orders in lexicographic order, or the first few, by name "all"; K ≤ 8."""

    def _counts(self, num_streams: int) -> tuple[int, int]:
        most = _num_permutations(self, num_streams)
        return most, most

    def _table(self, num_streams: int, count: int) -> np.ndarray:
        return orders.permutations(num_streams, count)


@register
class FixedOrdering(_TableOrdering):
    """The user's own `orders` [L,K], each a permutation of 0, ..., K − 1, or the first few."""

    def __init__(
        self,
        orders: Sequence[Sequence[int]],
        num_branches: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(num_branches, precision, **kwargs)
        message = f"orders must be a list of permutations of 0, ..., K-1, got {orders!r}"
        try:
            table = backend.to_numpy(orders)
        except ValueError:
            raise ValueError(message) from None
        if table.ndim != 2 or not table.size or table.dtype.kind not in "iu":
            raise ValueError(message)
        if np.any(np.sort(table) != np.arange(table.shape[1])):
            raise ValueError(message)
        if num_branches is not None:
            checks.count("num_branches", num_branches, len(table), why="the number of orders")
        self._orders = table
        self._config.add(orders=table.tolist())

    def _counts(self, num_streams: int) -> tuple[int, int]:
        if self._orders.shape[1] != num_streams:
            raise ValueError(
                f"orders must have one entry for each of {num_streams} streams, "
                f"got {self._orders.tolist()}"
            )
        return len(self._orders), len(self._orders)

    def _table(self, num_streams: int, count: int) -> np.ndarray:
        return self._orders[:count]

    def _repeats(self, num_streams: int, count: int) -> str | None:
        distinct = len(np.unique(self._orders[:count], axis=0))
        return f"only {distinct} of the given orders are distinct" if distinct < count else None


_NAMED: dict[str, type[_Ordering]] = {
    "weakest_first": WeakestFirstOrdering,
    "strongest_first": StrongestFirstOrdering,
    "vblast": VBLASTOrdering,
    "mmse_difference": MMSEDifferenceOrdering,
    "exhaustive": ExhaustiveOrdering,
    "all": AllPermutationsOrdering,
}


def _resolve(
    ordering: Any, num_branches: int | None, num_streams: int, precision: str, engine: str = "auto"
) -> tuple[keras.layers.Layer, int]:
    """The layer and the number of branches that a detector's two arguments stand for."""
    if num_branches is not None:
        num_branches = checks.count("num_branches", num_branches)
    if isinstance(ordering, dict) and "class_name" in ordering:
        ordering = keras.saving.deserialize_keras_object(ordering)
    elif isinstance(ordering, str):
        ordering = _NAMED[checks.option("ordering", ordering, _NAMED)](
            num_branches, precision, engine=engine
        )
    elif isinstance(ordering, list | tuple | np.ndarray):
        ordering = FixedOrdering(list(ordering), num_branches, precision)
    if not isinstance(ordering, keras.layers.Layer):
        raise TypeError(
            f"ordering must be a Keras layer, a list of permutations or one of "
            f"{', '.join(map(repr, _NAMED))}, got {ordering!r}"
        )
    if not isinstance(ordering, _Ordering):
        return ordering, num_branches or num_streams
    default = ordering._counts(num_streams)[0]
    if ordering.num_branches is None and num_branches not in (None, default):
        ordering = type(ordering).from_config(
            ordering.get_config() | {"num_branches": num_branches}
        )
    available = ordering._count(num_streams)
    why = f"what this {type(ordering).__name__} gives"
    count = checks.count("num_branches", num_branches or available, available, why=why)
    if repeats := ordering._repeats(num_streams, count):
        warnings.warn(
            f"num_branches={count}, but {repeats}. Branches with the same order cost time, and "
            "differ only if their beta or pattern does",
            stacklevel=3,
        )
    return ordering, count
