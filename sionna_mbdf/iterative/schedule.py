"""Weights that differ from one iteration of a receiver to the next."""

import contextlib
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
from keras import ops

from .. import backend
from ..backend import Tensor
from ..fec.selection import rows
from ..layers import beta as betas


class Schedule:
    """Gives `receiver` a β and a factor on the prior for each iteration after the first.

    The first has no prior, and uses the detector's own β. A detector without β gets only factors.
    """

    def __init__(self, receiver: Any) -> None:
        self._detector_weights, count = list(receiver.weights), receiver.num_iter - 1
        if not count:
            raise ValueError("train_per_iteration=True needs num_iter of at least 2, got 1")
        self._first = next((w for w in self._detector_weights if w.name == "theta"), None)
        if self._first is not None:
            start = backend.to_numpy(betas.value(self._first))
            self._later = betas.add_weight(receiver, np.stack([start] * count))
        with backend.scope():
            self._log_weight = receiver.add_weight(
                name="log_feedback_weight", shape=(count,), initializer="zeros"
            )

    def _thetas(self) -> Tensor:
        return ops.concatenate([betas.read(self._first)[None], betas.read(self._later)])

    @property
    def beta(self) -> Tensor | None:
        """β [num_iter,...]."""
        with backend.scope():
            return None if self._first is None else betas.from_tensor(self._thetas())

    @beta.setter
    def beta(self, value: Any) -> None:
        if self._first is None:
            raise AttributeError(f"beta={value!r} cannot be assigned: the detector has none")
        shape = (self._later.shape[0] + 1, *self._first.shape)
        theta = betas.to_theta(betas.checked(value, [shape]))
        with backend.scope():
            for weight, part in (self._first, theta[0]), (self._later, theta[1:]):
                weight.assign(backend.convert(part, weight.dtype))

    @property
    def feedback_weight(self) -> Tensor:
        """The factors [num_iter−1]."""
        with backend.scope():
            return ops.exp(backend.convert(self._log_weight, self._log_weight.dtype))

    @feedback_weight.setter
    def feedback_weight(self, value: Any) -> None:
        array, shape = backend.to_numpy(value), tuple(self._log_weight.shape)
        numbers = array.dtype.kind in "fiu" and array.shape in ((), shape)
        if not (numbers and np.all((array > 0) & (array < np.inf))):
            raise ValueError(
                f"feedback_weight must be one positive number or {shape[0]} of them, got {value!r}"
            )
        logs = np.log(np.broadcast_to(array, shape))
        with backend.scope():
            self._log_weight.assign(backend.convert(logs, self._log_weight.dtype))

    @contextlib.contextmanager
    def at(self, index: Tensor) -> Iterator[Tensor]:
        """Within, the detector has the β of an iteration. Gives the factor on its feedback."""
        factor = rows(ops.pad(self.feedback_weight, [(0, 1)]), index)
        values = [
            rows(self._thetas(), index)
            if weight is self._first
            else backend.convert(weight, weight.dtype)
            for weight in self._detector_weights
        ]
        with keras.StatelessScope(list(zip(self._detector_weights, values, strict=True))):
            yield factor
