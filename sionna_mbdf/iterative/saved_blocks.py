"""Configs for the Sionna blocks inside an iterative receiver, which have none of their own.

Sionna keeps most constructor arguments in attributes of the same name behind an underscore.
"""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from sionna.phy import mimo, ofdm
from sionna.phy.fec import conv, interleaving, ldpc
from sionna.phy.fec.ldpc import decoding

from .. import backend
from ..layers.modulation import Modulation
from ..ofdm import grids

Arguments = dict[str, Any]

_CN_UPDATES = {
    decoding.cn_update_tanh: "boxplus",
    decoding.cn_update_phi: "boxplus-phi",
    decoding.cn_update_minsum: "minsum",
    decoding.cn_update_offset_minsum: "offset-minsum",
}


def has_own_code(decoder: ldpc.LDPC5GDecoder) -> bool:
    """Whether an LDPC decoder runs callbacks or node updates of the user's."""
    standard = decoder._cn_update in _CN_UPDATES and decoder._vn_update is decoding.vn_update_sum
    return bool(decoder._v2c_callbacks or decoder._c2v_callbacks) or not standard


def _stored(block: Any, *names: str) -> Arguments:
    values = {name: getattr(block, f"_{name}") for name in names}
    return {name: backend.to_numpy(value).tolist() for name, value in values.items()}


def _detector(block: Any) -> Arguments:
    modulation = Modulation(None, None, block._constellation, block.precision)
    return _stored(block, "output", "demapping_method", "hard_out") | modulation.config()


def _pic(block: Any) -> Arguments:
    return _detector(block) | _stored(block, "num_iter")


def _on_grid(block: Any) -> Arguments:
    return {
        "resource_grid": grids.grid_config(block._resource_grid),
        "stream_management": grids.streams_config(block._stream_management),
    }


def _trellis(block: Any) -> Arguments:
    return _stored(block, "gen_poly", "terminate") | {"rsc": bool(block.trellis.rsc)}


def _ldpc(block: Any) -> Arguments:
    if has_own_code(block):
        raise ValueError(
            "a decoder with callbacks or custom node updates has no config; use save_weights"
        )
    flooding = block._scheduling == "flooding"
    return _stored(block, "hard_out", "num_iter", "llr_max", "prune_pcm") | {
        "encoder": _stored(block.encoder, "k", "n", "num_bits_per_symbol", "bg"),
        "cn_update": _CN_UPDATES[block._cn_update],
        "cn_schedule": "flooding" if flooding else _schedule(block),
    }


def _schedule(block: Any) -> Any:
    schedule = backend.to_numpy(block._cn_schedule)
    layers = np.arange(block.num_cns)
    layered = schedule.shape[1] == block.encoder.z and np.array_equal(schedule.ravel(), layers)
    return "layered" if layered else schedule.tolist()


_BLOCKS: dict[str, tuple[type, Callable[[Any], Arguments]]] = {
    "mimo.MMSEPICDetector": (mimo.MMSEPICDetector, _pic),
    "mimo.MaximumLikelihoodDetector": (
        mimo.MaximumLikelihoodDetector,
        lambda b: _detector(b) | {"num_streams": int(b._vecs.shape[-1])},
    ),
    "ofdm.MMSEPICDetector": (ofdm.MMSEPICDetector, lambda b: _pic(b._detector) | _on_grid(b)),
    "ofdm.MaximumLikelihoodDetectorWithPrior": (
        ofdm.MaximumLikelihoodDetectorWithPrior,
        lambda b: _detector(b._detector) | _on_grid(b),
    ),
    "LDPC5GDecoder": (ldpc.LDPC5GDecoder, _ldpc),
    "ViterbiDecoder": (conv.ViterbiDecoder, _trellis),
    "BCJRDecoder": (conv.BCJRDecoder, lambda b: _trellis(b) | _stored(b, "hard_out", "algorithm")),
    "RandomInterleaver": (
        interleaving.RandomInterleaver,
        lambda b: _stored(b, "keep_batch_constant", "inverse", "axis") | {"seed": b.seed},
    ),
    "RowColumnInterleaver": (
        interleaving.RowColumnInterleaver,
        lambda b: _stored(b, "row_depth", "inverse", "axis"),
    ),
    "Turbo3GPPInterleaver": (
        interleaving.Turbo3GPPInterleaver,
        lambda b: _stored(b, "inverse", "axis"),
    ),
}


def serialize(block: Any) -> Any:
    """The saved form of a Keras layer, a Sionna block, a permutation or `None`."""
    if isinstance(block, np.ndarray):
        return block.tolist()
    if block is None or isinstance(block, keras.layers.Layer):
        return keras.saving.serialize_keras_object(block)
    exact = type(block)  # a subclass may have other arguments
    for name, (kind, arguments) in _BLOCKS.items():
        if exact is kind:
            return {"block": name, "arguments": arguments(block) | {"precision": block.precision}}
    raise ValueError(
        f"a {type(block).__name__} has no config; use save_weights, or a Keras layer or one of "
        f"Sionna's {', '.join(_BLOCKS)}"
    )


def deserialize(saved: Any) -> Any:
    """Undo `serialize`."""
    if not isinstance(saved, dict):
        return saved
    if "block" not in saved:
        return keras.saving.deserialize_keras_object(saved)
    precision = saved["arguments"]["precision"]
    builders: dict[str, Callable[[Any], Any]] = {
        "constellation": lambda c: c and Modulation(None, None, c, precision).constellation,
        "resource_grid": grids.grid_from_config,
        "stream_management": lambda c: mimo.StreamManagement(**c),
        "encoder": lambda c: ldpc.LDPC5GEncoder(**c, precision=precision),
        "cn_schedule": lambda c: c if isinstance(c, str) else np.array(c),
    }
    arguments = {k: builders[k](v) if k in builders else v for k, v in saved["arguments"].items()}
    return _BLOCKS[saved["block"]][0](**arguments)
