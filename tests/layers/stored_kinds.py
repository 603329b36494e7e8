"""The layers that each release stored in tests/data, and the program that stores them.

To add a release, run `python tests/layers/stored_kinds.py tests/data/<release>` on both backends.
"""

import pickle
import sys
import tempfile
import zipfile
from pathlib import Path

import kinds
import numpy as np
from kinds import (
    ARGUMENTS,
    FLAT,
    GRID,
    KINDS_0_1,
    NOISE,
    PACKET,
    VARIANCES,
    Kind,
    detector,
    gaussian,
)

import sionna_mbdf as mbdf

# isort: split
import keras
from sionna.phy import mimo, nr
from sionna.phy.fec.conv import ConvEncoder, ViterbiDecoder
from sionna.phy.mapping import Constellation
from sionna.phy.ofdm import ResourceGrid

RING = np.exp(2j * np.pi * np.arange(8) / 8).astype(np.complex64)
CODE = ConvEncoder(rate=1 / 2, constraint_length=3, terminate=True)
BLOCK_CODE = nr.TBEncoder(24, 80, 0.3, 2, num_layers=2)


def _encoded(encoder, *shape):
    bits = np.random.default_rng(0).integers(2, size=(3, *shape)).astype(np.float32)
    return keras.ops.convert_to_numpy(encoder(keras.ops.convert_to_tensor(bits)))


def _received(bits):
    """`y`, `h` and `s` for bits [3,K,n] in QPSK, without noise."""
    x = (1 - 2 * bits.reshape(3, 2, -1, 2)) @ [1, 1j] / np.sqrt(2)
    h = gaussian(3, 1, 2, 2)
    return [(h[:, 0] @ x).swapaxes(1, 2).astype(np.complex64), h, NOISE[:, None] / 20]


def _mixed_grid(beta):
    grid = ResourceGrid(3, 4, 30e3, 2, 1, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[0])
    streams = mimo.StreamManagement(np.ones((1, 2)), 1)
    options = {"beta": beta, "noise_scale": 1.5}
    return mbdf.ofdm.MBDFDetector("bit", "app", grid, streams, "qam", [2, 4], **options)


def _receiver(decoder, inputs, **options):
    return Kind(lambda b: mbdf.IterativeReceiver(detector(b), decoder(), **options), inputs)


def _ordering(name, *arguments):
    return Kind(lambda _: getattr(mbdf.ordering, name)(*arguments), FLAT[1:], False)


_WORDS = _encoded(CODE, 2, 10)
_BY_LAYER = _encoded(BLOCK_CODE, 24).reshape(3, -1, 2, 2).swapaxes(1, 2)
_SENT = np.resize([1, 1, 1, 0], 24).astype(bool)
_ORDER = np.random.default_rng(0).permutation(18)

KINDS_0_2 = KINDS_0_1 | {
    "survivors": Kind(
        lambda b: detector(b, num_survivors=3, noise_scale=2.0, soft_feedback=True), FLAT
    ),
    "mixed": Kind(
        lambda b: mbdf.MBDFDetector("bit", "app", 2, "qam", [2, 4], beta=b, engine="tensor"), FLAT
    ),
    "custom": Kind(
        lambda b: mbdf.MBDFDetector(
            *("bit", "app", 2),
            constellation=[Constellation("custom", 3, points=RING), Constellation("qam", 2)],
            ordering=[[1, 0], [0, 1]],
            beta=b,
        ),
        FLAT,
    ),
    "ofdm_mixed": Kind(_mixed_grid, [GRID[0], GRID[1].reshape(3, 1, 2, 2, 1, 3, 4), *VARIANCES]),
    "adaptive_published": Kind(
        lambda b: mbdf.AdaptiveMBDFDetector(*ARGUMENTS, beta=b, rule="published", num_branches=2),
        PACKET,
    ),
    "adaptive_colored": Kind(
        lambda b: mbdf.AdaptiveMBDFDetector(
            *ARGUMENTS, beta=b, colored_noise=True, engine="tensor"
        ),
        PACKET,
    ),
    "punctured": _receiver(
        lambda: mbdf.SISOConvDecoder(CODE, "maxlog", engine="tensor"),
        _received(np.pad(_WORDS[..., _SENT][..., _ORDER], [(0, 0), (0, 0), (0, 2)])),
        interleaver=_ORDER,
        num_iter=2,
        puncturing=[1, 1, 1, 0],
        num_padding_bits=2,
        feedback="posterior",
    ),
    "decoder_list": _receiver(
        lambda: [mbdf.SISOConvDecoder(CODE), ViterbiDecoder(encoder=CODE)], _received(_WORDS)
    ),
    "transport_block": _receiver(
        lambda: nr.TBDecoder(BLOCK_CODE, 4),
        _received(_BY_LAYER),
        num_iter=2,
        return_tb_crc_status=True,
    ),
    "qrdm": kinds.baseline("QRDMDetector", num_survivors=3),
    "weakest_first": _ordering("WeakestFirstOrdering"),
    "strongest_first": _ordering("StrongestFirstOrdering", 2),
    "vblast": _ordering("VBLASTOrdering"),
    "mmse_difference": _ordering("MMSEDifferenceOrdering"),
    "exhaustive": _ordering("ExhaustiveOrdering"),
    "all": _ordering("AllPermutationsOrdering"),
    "fixed": _ordering("FixedOrdering", [[1, 0]]),
}


def _users(beta, **options):
    """Two users with different MCS and double-symbol DMRS."""
    users = [nr.PUSCHConfig(n_size_bwp=1, symbol_allocation=[0, 6]) for _ in range(2)]
    for user, port, mcs in zip(users, (0, 4), (5, 12), strict=True):
        user.dmrs.length, user.dmrs.dmrs_port_set, user.tb.mcs_index = 2, [port], mcs
    return mbdf.nr.PUSCHReceiver([*map(nr.PUSCHTransmitter, users)], beta=beta, **options)


KINDS_0_3 = {name: kinds.KINDS[name] for name in ("detector", "ofdm", "ldpc", "transport", "pusch")}
KINDS_0_3 |= {
    "many_streams": Kind(
        lambda b: mbdf.MBDFDetector("bit", "app", 16, "qam", 2, beta=b),
        [gaussian(3, 16), gaussian(3, 16, 16), np.tile(np.eye(16, dtype="c8"), (3, 1, 1))],
    ),
    "scales": Kind(lambda b: detector(b, noise_scale=3.0, train_llr_scale=True), FLAT),
    "per_iteration": _receiver(
        lambda: mbdf.SISOConvDecoder(CODE), _received(_WORDS), num_iter=3, train_per_iteration=True
    ),
    "pusch_users": Kind(
        lambda b: _users(b, num_iter=2, doppler=0.01), [gaussian(3, 1, 2, 6, 12), VARIANCES[1]]
    ),
}
RELEASES = {"0.1": KINDS_0_1, "0.2": KINDS_0_2, "0.3": KINDS_0_3}


def _write(folder, chosen):
    torch = sys.modules["torch"] if keras.config.backend() == "torch" else None
    for name, kind in chosen.items():
        layer = kinds.trained(name, chosen)
        model = kinds.model_of(layer, kind)
        model.save(folder / f"{name}.keras")
        model.save_weights(folder / f"{name}.weights.h5")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(layer))
        np.save(folder / f"{name}.npy", kinds.flat(layer(*kind.inputs)))
        if torch and kind.has_beta:
            torch.save(torch.nn.ModuleDict({"inner": layer}).state_dict(), folder / f"{name}.pt")


if __name__ == "__main__":
    release = Path(sys.argv[1])
    release.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        _write(Path(scratch), RELEASES[release.name])
        target = release / f"{keras.config.backend()}.zip"
        with zipfile.ZipFile(target, "x", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
            for path in sorted(Path(scratch).iterdir()):
                archive.write(path, path.name)
