"""Configs for the Sionna blocks inside an iterative receiver, which have none of their own."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from scipy import sparse
from sionna.phy import mimo, nr
from sionna.phy.fec import ldpc

from .. import backend
from ..backend.sionna_blocks import BLOCKS, Arguments
from ..layers.modulation import Modulation
from ..ofdm import grids


def _matrix_config(pcm: Any) -> dict[str, Any]:
    rows, columns = pcm.nonzero()
    return {"shape": list(pcm.shape), "rows": rows.tolist(), "columns": columns.tolist()}


def _matrix(saved: dict[str, Any]) -> sparse.csr_matrix:
    ones = np.ones(len(saved["rows"]))
    return sparse.csr_matrix((ones, (saved["rows"], saved["columns"])), tuple(saved["shape"]))


def _to_json(arguments: Arguments, precision: str) -> Arguments:
    """Constructor arguments in a form that JSON can hold."""
    writers: dict[str, Callable[[Any], Any]] = {
        "resource_grid": grids.grid_config,
        "stream_management": grids.streams_config,
        "pcm": _matrix_config,
    }
    saved = {k: writers[k](v) if k in writers else v for k, v in arguments.items()}
    if "constellation" in saved:
        saved |= Modulation(None, None, saved["constellation"], precision).config()
    return saved | {"precision": precision}


def serialize(block: Any) -> Any:
    """The saved form of a Keras layer, a Sionna block, a permutation, `None` or a list of them."""
    if isinstance(block, list | tuple):
        return [serialize(entry) for entry in block]
    if isinstance(block, np.ndarray):
        return block.tolist()
    if block is None or isinstance(block, keras.layers.Layer):
        return keras.saving.serialize_keras_object(block)
    exact = type(block)  # a subclass may have other arguments
    for name, (kind, arguments) in BLOCKS.items():
        if exact is kind:
            return {"block": name, "arguments": _to_json(arguments(block), block.precision)}
    raise ValueError(
        f"a {type(block).__name__} has no config; use save_weights, or a Keras layer or one of "
        f"Sionna's {', '.join(BLOCKS)}"
    )


def deserialize(saved: Any) -> Any:
    """Undo `serialize`."""
    if isinstance(saved, list):
        return [deserialize(entry) for entry in saved]
    if not isinstance(saved, dict):
        return saved
    if "block" not in saved:
        return keras.saving.deserialize_keras_object(saved)
    kind, precision = BLOCKS[saved["block"]][0], saved["arguments"]["precision"]
    encoder = nr.TBEncoder if kind is nr.TBDecoder else ldpc.LDPC5GEncoder
    builders: dict[str, Callable[[Any], Any]] = {
        "constellation": lambda c: c and Modulation(None, None, c, precision).constellation,
        "resource_grid": grids.grid_from_config,
        "stream_management": lambda c: mimo.StreamManagement(**c),
        "encoder": lambda c: encoder(**c, precision=precision),
        "pcm": _matrix,
        # A tensor, since `LDPC5GDecoder` cannot compare an array with "layered".
        "cn_schedule": lambda c: c if isinstance(c, str) else backend.convert(c, "int32"),
    }
    arguments = {k: builders[k](v) if k in builders else v for k, v in saved["arguments"].items()}
    return kind(**arguments)
