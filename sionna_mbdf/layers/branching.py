"""What the multi-branch detectors share: an ordering, a trainable β and trainable scales."""

import math
from typing import Any

import keras
import numpy as np
from keras import ops

from .. import backend
from ..backend import Tensor
from ..engines.tensor import lanes
from ..engines.tensor.pair import Pair
from . import beta as betas
from . import checks, options
from .detector import ChannelDetector

MAX_STAGES = 16


def _copy_permutations(order: np.ndarray, out: np.ndarray) -> None:
    size = order.shape[-1]
    wrong = (np.sort(order) != np.arange(size)).any(axis=-1)
    if wrong.any():
        raise ValueError(
            f"ordering must return permutations of 0, ..., {size - 1}, "
            f"got {order[wrong][0].tolist()}"
        )
    out[...] = order


def scale(name: str, doc: str) -> Any:
    """The property for a factor of `BranchingDetector._add_scale`."""
    return property(lambda x: x._scale(name), lambda x, value: x._set_scale(name, value), doc=doc)


class BranchingDetector(ChannelDetector):
    """A detector with cancellation branches."""

    llr_scale = scale("llr_scale", "The current factor on the extrinsic output. Assign to set it.")

    def _add_branches(
        self,
        ordering: Any,
        num_branches: int,
        num_stages: int,
        beta: Any,
        shared_rows: bool = False,
    ) -> None:
        """Add the ordering and the weight θ. With `shared_rows`, `beta` may be [1,K]."""
        self.ordering, self.num_branches = ordering, num_branches
        self.num_stages = checks.count("num_stages", num_stages, MAX_STAGES)
        shapes = [(self.num_branches,), (self.num_branches, self.num_streams)]
        initial = betas.checked(beta, shapes + [(1, self.num_streams)] * shared_rows)
        self._theta = betas.add_weight(self, initial)
        self._config.add(num_branches=self.num_branches, num_stages=self.num_stages)
        self._scales = options.Config()  # each fixed factor; 1 if its logarithm is a weight

    def _add_scale(self, name: str, value: Any, trainable: Any) -> None:
        """Add a positive factor, with the options `name` and "train_" + `name`."""
        weight, trainable = None, checks.flag(f"train_{name}", trainable)
        if trainable:
            with backend.scope():
                weight = self.add_weight(name=f"log_{name}", shape=(), initializer="zeros")
        setattr(self, f"_log_{name}", weight)
        self._scales.add(**{name: 1.0})
        self._config.add(**{f"train_{name}": trainable})
        self._set_scale(name, value)

    def _scale(self, name: str) -> Tensor:
        weight = getattr(self, f"_log_{name}")
        with backend.scope():
            if weight is None:
                return backend.convert(self._scales.values[name], self._rdtype)
            return ops.exp(backend.convert(weight, self._rdtype))

    def _set_scale(self, name: str, value: Any) -> None:
        if getattr(value, "shape", None) == ():
            value = backend.to_numpy(value).item()
        value, weight = checks.number(name, value, 0, above=True), getattr(self, f"_log_{name}")
        if weight is None:
            self._scales.add(**{name: value})
            return
        with backend.scope():
            weight.assign(backend.convert(math.log(value), self._rdtype))

    def _fixed_weights(self) -> dict[str, float]:
        scales = self._scales.values.items()
        return {name: x for name, x in scales if getattr(self, f"_log_{name}") is None}

    def _call_weights(self, like: Tensor) -> tuple[dict[str, Tensor], dict[str, float]]:
        """The `weights` and the `scales` of a `DetectorCall`, on the device of `like`."""
        weights = {"theta": backend.follow(betas.read(self._theta), like)}
        for name in self._scales.values:
            if (weight := getattr(self, f"_log_{name}")) is not None:
                weights[name] = backend.follow(backend.convert(weight, self._rdtype), like)
        return weights, self._scales.values

    @property
    def beta(self) -> Tensor:
        """The current feedback weights in [0, 1]: [L], [1,K] or [L,K]. Assign to set them."""
        return backend.convert(betas.value(self._theta), self._rdtype)

    @beta.setter
    def beta(self, value: Any) -> None:
        shape = tuple(self._theta.shape)
        shapes = [shape, (1, shape[1])] if len(shape) == 2 and shape[0] > 1 else [shape]
        theta = betas.to_theta(np.broadcast_to(betas.checked(value, shapes), shape))
        with backend.scope():
            self._theta.assign(backend.convert(theta, self._rdtype))

    def _orders(self, h: Tensor, s: Tensor) -> Tensor:
        """The orders [...,L,K]. Those of a user's layer are checked, if the host can see them."""
        order = backend.convert(self.ordering(h, s), "int32")
        shape = tuple(order.shape)
        if len(shape) < 2 or shape[-1] != self.num_streams or shape[-2] < self.num_branches:
            raise ValueError(
                f"ordering must return shape [...,L,{self.num_streams}] with L of at least "
                f"num_branches={self.num_branches}, got {list(shape)}"
            )
        order = backend.follow(order[..., : self.num_branches, :], h)
        if self._has_own_ordering or backend.host_obstacle(order):
            return order
        outputs = [(ops.shape(order), "int32")]
        return backend.on_host(_copy_permutations, [order], outputs, lambda x: [x])[0]

    @property
    def _has_own_ordering(self) -> bool:
        return type(self.ordering).__module__ == "sionna_mbdf.ordering"

    def _with_orders(self, y: Tensor, h: Tensor, s: Tensor, prior: Any, needed: bool) -> list[Any]:
        """The inputs of `DetectorCall.run`, which end in the orders if those are `needed`.

        `h` is NaN where a user's orders are no permutations, since an export drops their check.
        """
        order = self._orders(h, s) if needed else None
        if needed and not self._has_own_ordering:
            streams = lanes.constant(np.arange(self.num_streams), order, 0)
            valid = ops.all(ops.sort(order, axis=-1) == streams, axis=(-2, -1), keepdims=True)
            h = Pair.of(h).map(lambda part: ops.where(valid, part, np.nan)).to_complex()
        return [y, h, s, prior, order]

    def get_config(self) -> dict[str, Any]:
        """The arguments that build this layer again, with the current β and scales."""
        beta = np.round(backend.to_numpy(betas.value(self._theta)), 12).tolist()
        ordering = keras.saving.serialize_keras_object(self.ordering)
        scales = dict(self._scales.values)
        for name in scales:
            if (weight := getattr(self, f"_log_{name}")) is not None:
                scales[name] = math.exp(backend.to_numpy(weight.value))
        return super().get_config() | {"beta": beta, "ordering": ordering} | scales
