"""Arrays paired with their gradients. A kernel that is given one runs its backward pass."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


class Dual:
    """Stands for an input `value` whose `gradient` is wanted, or for an output with a gradient.

    It can be reshaped and indexed as the array could. The gradient of a complex number is that of
    its real part plus j times that of its imaginary part.
    """

    def __init__(
        self, value: np.ndarray | None, gradient: np.ndarray, is_exclusive: bool = False
    ) -> None:
        self.value, self.gradient, self.is_exclusive = value, gradient, is_exclusive
        self.shape, self.ndim = gradient.shape, gradient.ndim
        self.size, self.dtype = gradient.size, gradient.dtype

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"an array with a gradient has no attribute {name!r}")

    def __len__(self) -> int:
        return len(self.gradient)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("NumPy would lose this array's gradient; compute in the kernel")

    def __getitem__(self, index: Any) -> Dual:
        return self._view(lambda x: x[index])

    def reshape(self, *shape: Any, **options: Any) -> Dual:
        """As for an array."""
        return self._view(lambda x: x.reshape(*shape, **options))

    def _view(self, view: Callable[[np.ndarray], np.ndarray]) -> Dual:
        value = None if self.value is None else view(self.value)
        result = Dual(value, view(self.gradient), self.is_exclusive)
        if result.size and not np.may_share_memory(result.gradient, self.gradient):
            raise TypeError("an array with a gradient can give views only")
        return result


def exclusive(x: Any, holds: Any = True) -> Any:
    """Promise that no two tasks read the same entry of the input `x`, if that `holds`.

    The gradient of any other input is summed over several copies, in a fixed order.
    """
    return Dual(x.value, x.gradient, bool(holds)) if isinstance(x, Dual) else x


def gradient_of(function: Callable[..., object]) -> Callable[..., None]:
    """The backward pass of `function(*inputs, *outputs)`, which hands views of them to one kernel.

    It takes three lists: the inputs, the gradients of the outputs, and the arrays to be filled
    with the gradients of the inputs, or `None` for each that is not wanted.
    """

    def backward(
        inputs: Sequence[np.ndarray], upstream: Sequence[np.ndarray], gradients: Sequence[Any]
    ) -> None:
        arguments = [x if g is None else Dual(x, g) for x, g in zip(inputs, gradients, strict=True)]
        for x in arguments:
            if isinstance(x, Dual):
                x.gradient.fill(0)
        outputs = [Dual(None, g) if g.dtype.kind in "fc" else np.empty_like(g) for g in upstream]
        if any(g.size for g in upstream):
            function(*arguments, *outputs)

    return backward
