"""Counting the operations of a call."""

from collections.abc import Callable
from typing import Any

import torch

from .. import private
from ..common import Tally, Tensor, Tensors


def arithmetic(function: Callable[..., Tensor], inputs: Tensors) -> tuple[int, int]:
    tally = Tally()
    mode: Any = private.need(
        "torch.utils._python_dispatch", "TorchDispatchMode", "to count operations"
    )

    class Counter(mode):
        def __torch_dispatch__(self, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            out = op(*args, **(kwargs or {}))
            if torch.is_tensor(out) and out.is_floating_point():
                first = args[0].numel() if args and torch.is_tensor(args[0]) else 0
                tally.record(op.overloadpacket.__name__, out.numel(), first)
            return out

    with Counter():
        function(*inputs)
    return tally.multiplications, tally.additions
