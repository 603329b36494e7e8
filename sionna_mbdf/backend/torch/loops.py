"""Loops over slots and over tiles."""

from collections.abc import Callable, Sequence
from typing import Any

import keras
import torch

from ..common import Tensor, Tensors, tracing
from .compilers import is_observed


def tile_scale(reference: Tensor, compiled: bool = False) -> int:
    if reference.device.type != "cpu":
        return 256
    return 2 if compiled else 32


def keeps_all_tiles() -> bool:
    return torch.is_grad_enabled()


def if_any(flags: Tensor, work: Callable[[], Any], otherwise: Any) -> Any:
    return work() if is_observed() or flags.is_meta or flags.any() else otherwise


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]], state: Any, inputs: Any, dtypes: Sequence[str]
) -> tuple[Any, list[Tensor]]:
    rows = []
    for i in range(keras.tree.flatten(inputs)[0].shape[0]):
        state, outputs = step(state, keras.tree.map_structure(lambda x, i=i: x[i], inputs))
        rows.append(outputs)
    return state, [torch.stack(column) for column in zip(*rows, strict=True)]


def scan_recomputed(
    step: Callable[..., Tensors], state: Tensors, inputs: Tensor, shared: Tensors, dtype: str
) -> Tensor:
    rows = []
    for x in inputs:
        output, *state = step(x, list(state), shared)
        rows.append(output)
    return torch.stack(rows)


def map_tiles(
    function: Callable[..., Tensor],
    tiled: Tensors,
    shared: Tensors,
    count: Any,
    size: Any,
    dtype: str,
) -> Tensor:
    if count == 1:
        return function(*tiled, *shared)
    length = len(tiled[0])
    if tracing.compile:  # a shorter last tile would be compiled anew
        index = torch.arange(count * size, device=tiled[0].device).clamp(max=length - 1)
        tiled = [x[index] for x in tiled]
    tiles = zip(*(x.split(size) for x in tiled), strict=True)
    return torch.cat([function(*tile, *shared) for tile in tiles])[:length]
