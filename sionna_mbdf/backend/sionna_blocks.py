"""The constructor arguments of Sionna's blocks, as far as it has no property for them.

Sionna keeps most of them in an attribute of the same name behind an underscore. A receiver that
guessed them would decode another code than the block's, or be saved with other settings.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from sionna.phy import mimo, nr, ofdm
from sionna.phy.fec import conv, interleaving, ldpc

from . import private, sionna_ldpc, to_numpy

Arguments = dict[str, Any]


def _get(block: Any, name: str) -> Any:
    return private.attribute(block, f"_{name}", "to read this block's settings")


def _plain(block: Any, *names: str) -> Arguments:
    """Numbers and strings, from properties where Sionna has them."""
    values = {n: getattr(block, n) if hasattr(block, n) else _get(block, n) for n in names}
    return {name: to_numpy(value).tolist() for name, value in values.items()}


def grid_parts(detector: ofdm.OFDMDetector) -> tuple[Any, ofdm.ResourceGrid]:
    """The detector of vectors inside an OFDM detector, and its resource grid."""
    return _get(detector, "detector"), _get(detector, "resource_grid")


def transport_parts(decoder: nr.TBDecoder) -> tuple[nr.TBEncoder, ldpc.LDPC5GDecoder]:
    """The encoder of the transport blocks, and the decoder of their code blocks."""
    return _get(decoder, "tb_encoder"), _get(decoder, "decoder")


def ldpc_code(encoder: ldpc.LDPC5GEncoder) -> Arguments:
    """The arguments of a 5G LDPC encoder."""
    return _plain(encoder, "k", "n", "num_bits_per_symbol", "bg")


def transport_code(encoder: nr.TBEncoder) -> Arguments:
    """The arguments of an encoder of transport blocks."""
    code = _plain(encoder, "num_bits_per_symbol", "num_layers", "use_scrambler")
    code["target_coderate"] = to_numpy(_get(encoder, "target_coderate")).item()
    code |= _plain(encoder, "n_rnti", "n_id", "channel_type", "codeword_index")
    return code | {"target_tb_size": int(encoder.k), "num_coded_bits": int(encoder.n)}


def is_inverse(interleaver: Any) -> bool:
    """Whether an interleaver was built to deinterleave."""
    return bool(_get(interleaver, "inverse"))


def viterbi_mode(decoder: conv.ViterbiDecoder) -> tuple[str, bool]:
    """The arguments `method` and `return_info_bits`."""
    return _get(decoder, "method"), _get(decoder, "return_info_bits")


def detector_settings(detector: Any) -> Arguments:
    """What a detector of vectors shows of its output and its constellation.

    One of Sionna's must show everything. A user's shows what it has under Sionna's names.
    """
    if isinstance(detector, mimo.EPDetector | mimo.KBestDetector):
        per_axis = isinstance(detector, mimo.EPDetector) or _get(detector, "use_real_rep")
        num_bits = int(_get(detector, "num_bits_per_symbol")) * (2 if per_axis else 1)
        return _plain(detector, "output", "hard_out") | {"num_bits_per_symbol": num_bits}
    modulation = "num_bits_per_symbol", "constellation_type"
    if isinstance(
        detector, mimo.LinearDetector | mimo.MaximumLikelihoodDetector | mimo.MMSEPICDetector
    ):
        points = _get(detector, "constellation")
        return _plain(detector, "output", "hard_out") | _plain(points, *modulation)
    points = getattr(detector, "_constellation", None)
    found = {name: getattr(points, name, None) for name in modulation}
    for name in ("output", "hard_out", "num_bits_per_symbol"):
        value = getattr(detector, name, getattr(detector, f"_{name}", None))
        found[name] = found.get(name) if value is None else value
    return {name: value for name, value in found.items() if value is not None}


def _detector(block: Any) -> Arguments:
    options = _plain(block, "output", "demapping_method", "hard_out")
    return options | {"constellation": _get(block, "constellation")}


def _pic(block: Any) -> Arguments:
    return _detector(block) | _plain(block, "num_iter")


def _on_grid(inner: Callable[[Any], Arguments]) -> Callable[[Any], Arguments]:
    names = "resource_grid", "stream_management"
    return lambda block: inner(_get(block, "detector")) | {n: _get(block, n) for n in names}


def _trellis(block: Any) -> Arguments:
    return _plain(block, "gen_poly", "terminate") | {"rsc": bool(block.trellis.rsc)}


def _propagation(block: Any) -> Arguments:
    rule, schedule = sionna_ldpc.rule(block), sionna_ldpc.schedule(block)
    if rule is None:
        raise ValueError(
            "a decoder with callbacks or custom node updates has no config; use save_weights"
        )
    return _plain(block, "hard_out", "num_iter", "llr_max") | {
        "cn_update": rule,
        "cn_schedule": "flooding" if schedule is None else schedule.tolist(),
    }


def _ldpc_5g(block: Any) -> Arguments:
    found = _propagation(block) | _plain(block, "prune_pcm")
    schedule = sionna_ldpc.schedule(block)
    in_layers = schedule is not None and schedule.shape[1] == block.encoder.z
    if in_layers and np.array_equal(np.ravel(found["cn_schedule"]), np.arange(block.num_cns)):
        found["cn_schedule"] = "layered"
    harq = {"harq_mode": True} if sionna_ldpc.harq_mode(block) else {}
    return found | harq | {"encoder": ldpc_code(block.encoder)}


def _transport(block: Any) -> Arguments:
    encoder, decoder = transport_parts(block)
    options = _propagation(decoder)
    return {
        "encoder": transport_code(encoder),
        "num_bp_iter": options["num_iter"],
        "cn_update": options["cn_update"],
    }


# By the name that files use: the class, and how to read its arguments but for the precision.
BLOCKS: dict[str, tuple[type, Callable[[Any], Arguments]]] = {
    "mimo.MMSEPICDetector": (mimo.MMSEPICDetector, _pic),
    "mimo.MaximumLikelihoodDetector": (
        mimo.MaximumLikelihoodDetector,
        lambda b: _detector(b) | {"num_streams": int(_get(b, "vecs").shape[-1])},
    ),
    "ofdm.MMSEPICDetector": (ofdm.MMSEPICDetector, _on_grid(_pic)),
    "ofdm.MaximumLikelihoodDetectorWithPrior": (
        ofdm.MaximumLikelihoodDetectorWithPrior,
        _on_grid(_detector),
    ),
    "LDPC5GDecoder": (ldpc.LDPC5GDecoder, _ldpc_5g),
    "LDPCBPDecoder": (ldpc.LDPCBPDecoder, lambda b: _propagation(b) | {"pcm": b.pcm}),
    "TBDecoder": (nr.TBDecoder, _transport),
    "ViterbiDecoder": (conv.ViterbiDecoder, _trellis),
    "BCJRDecoder": (conv.BCJRDecoder, lambda b: _trellis(b) | _plain(b, "hard_out", "algorithm")),
    "RandomInterleaver": (
        interleaving.RandomInterleaver,
        lambda b: _plain(b, "keep_batch_constant", "inverse", "axis") | {"seed": b.seed},
    ),
    "RowColumnInterleaver": (
        interleaving.RowColumnInterleaver,
        lambda b: _plain(b, "row_depth", "inverse", "axis"),
    ),
    "Turbo3GPPInterleaver": (
        interleaving.Turbo3GPPInterleaver,
        lambda b: _plain(b, "inverse", "axis"),
    ),
}
