"""What the multi-branch detectors share: an ordering and a trainable β."""

from typing import Any

import keras
import numpy as np

from .. import backend
from ..backend import Tensor
from ..core.batching import Operand
from . import beta as betas
from . import checks
from .detector import ChannelDetector

MAX_STAGES = 16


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

    def _order_operand(self, h: Tensor, s: Tensor) -> Operand:
        order = backend.convert(self.ordering(h, s), "int32")
        shape = tuple(order.shape)
        if len(shape) < 2 or shape[-1] != self.num_streams or shape[-2] < self.num_branches:
            raise ValueError(
                f"ordering must return shape [...,L,{self.num_streams}] with L of at least "
                f"num_branches={self.num_branches}, got {list(shape)}"
            )
        return Operand(backend.follow(order[..., : self.num_branches, :], h), 2)

    def get_config(self) -> dict[str, Any]:
        """The arguments that build this layer again, with the current β."""
        beta = np.round(backend.to_numpy(betas.value(self._theta)), 12).tolist()
        ordering = keras.saving.serialize_keras_object(self.ordering)
        return super().get_config() | {"beta": beta, "ordering": ordering}
