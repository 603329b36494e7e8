"""What the multi-branch detectors share: an ordering and a trainable β."""

from typing import Any

import keras
import numpy as np
from keras import ops

from .. import backend
from ..backend import Tensor
from ..core import lanes
from ..core.batching import Operand
from ..core.pair import Pair
from . import beta as betas
from . import checks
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


class BranchingDetector(ChannelDetector):
    """A detector with cancellation branches."""

    def _add_branches(
        self, ordering: Any, num_branches: int, num_stages: int, beta: Any, per_stream: bool
    ) -> None:
        self.ordering, self.num_branches = ordering, num_branches
        self.num_stages = checks.count("num_stages", num_stages, MAX_STAGES)
        shapes = [(self.num_branches,), (self.num_branches, self.num_streams)]
        initial = betas.checked(beta, shapes if per_stream else shapes[:1])
        self._theta = betas.add_weight(self, initial)
        self._config.add(num_branches=self.num_branches, num_stages=self.num_stages)

    @property
    def beta(self) -> Tensor:
        """The current feedback weights in [0, 1], one per branch. Assign to set them."""
        return backend.convert(betas.value(self._theta), self._rdtype)

    @beta.setter
    def beta(self, value: Any) -> None:
        theta = betas.to_theta(betas.checked(value, [tuple(self._theta.shape)]))
        with backend.scope():
            self._theta.assign(backend.convert(theta, self._rdtype))

    def _beta_operand(self, like: Tensor) -> Operand:
        return Operand(backend.follow(betas.value(self._theta), like), len(self._theta.shape))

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
        return backend.on_host(_copy_permutations, [order], [(ops.shape(order), "int32")])[0]

    @property
    def _has_own_ordering(self) -> bool:
        return type(self.ordering).__module__ == "sionna_mbdf.ordering"

    def _order_operand(self, h: Tensor, s: Tensor) -> Operand:
        return Operand(self._orders(h, s), 2)

    def _voided(self, h: Tensor, order: Tensor) -> Tensor:
        """`h`, with NaN where the orders went unchecked and are no permutations."""
        if self._has_own_ordering or not backend.host_obstacle(order):
            return h
        streams = lanes.constant(np.arange(self.num_streams), order, 0)
        valid = ops.all(ops.sort(order, axis=-1) == streams, axis=(-2, -1), keepdims=True)
        return Pair.of(h).map(lambda part: ops.where(valid, part, np.nan)).joined()

    def _all_operands(self, *inputs: Any) -> dict[str, Operand]:
        operands = super()._all_operands(*inputs)
        voided = self._voided(operands["h"].tensor, operands["order"].tensor)
        return operands | {"h": Operand(voided, 2)}

    def get_config(self) -> dict[str, Any]:
        """The arguments that build this layer again, with the current β."""
        beta = np.round(backend.to_numpy(betas.value(self._theta)), 12).tolist()
        ordering = keras.saving.serialize_keras_object(self.ordering)
        return super().get_config() | {"beta": beta, "ordering": ordering}
