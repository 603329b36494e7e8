"""The native and the tensor engine compute the same, whatever the sizes and options."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sionna.phy.mapping import Constellation
from support import draw, gaussian, gradients, runner, tensor

from sionna_mbdf import MBDFDetector, backend

# isort: split
from keras import ops

MODULATIONS = [("qam", 2), ("qam", 4), ("qam", 6), ("pam", 1), ("pam", 3), ("custom", 3), "mixed"]
ORDERINGS = [None, "weakest_first", "vblast", "mmse_difference", "exhaustive", "all"]


def random_case(seed, streams, antennas):
    """Options and inputs, each drawn by itself, so that few cases cover many pairs of them."""
    rng = np.random.default_rng(seed)

    def one_of(*values):
        return values[rng.integers(len(values))]

    modulation, precision = one_of(*MODULATIONS), one_of("single", "double")
    if modulation == "mixed":
        bits = [one_of(2, 4, 6) for _ in range(streams)]
        options = {"constellation_type": "qam", "num_bits_per_symbol": bits}
    elif modulation[0] == "custom":
        points = gaussian(rng, 8)
        options = {"constellation": Constellation("custom", 3, points=points, precision=precision)}
    else:
        options = dict(zip(("constellation_type", "num_bits_per_symbol"), modulation, strict=True))
    ordering = one_of(*ORDERINGS) if streams <= 5 else None
    branches = 1 if ordering == "vblast" else int(rng.integers(min(streams, 3))) + 1
    options |= {
        "output": one_of("bit", "bit", "symbol"),
        "demapping_method": one_of("app", "maxlog"),
        "num_streams": streams,
        "hard_out": one_of(False, False, True),
        "precision": precision,
        "ordering": ordering,
        "num_branches": branches,
        "beta": one_of(1.0, 0.0, list(1 - 0.5 * rng.random(branches) ** 3)),
        "num_candidates": one_of(9, 1, 4, 5),
        "num_stages": one_of(1, 1, 2, 3),
        "num_survivors": one_of(None, None, 1, 6),
        "soft_feedback": one_of(None, False, True),
        "list_weight": one_of(None, None, 0.7),
        "llr_clip": one_of(30.0, 5.0),
        "extrinsic": one_of(True, False),
        "noise_scale": one_of(1.0, 1.7),
        "train_noise_scale": one_of(True, False),
        "llr_scale": one_of(1.0, 0.6),
        "train_llr_scale": one_of(True, False),
    }
    options["train_blend"] = options["list_weight"] is None and one_of(False, True)
    by_stream = 1 - 0.5 * rng.random((one_of(1, branches), streams)) ** 3
    options["beta"] = one_of(options["beta"], options["beta"], by_stream.tolist())
    h = gaussian(rng, *one_of((5, 7), (5, 1), (7,), ()), antennas, streams)
    mixing = gaussian(rng, *one_of((5, 7), (5, 1), ()), antennas, antennas)
    s = 0.1 * (np.eye(antennas) + mixing @ mixing.conj().swapaxes(-1, -2) / antennas)
    s = one_of(s, s * np.eye(antennas))
    y = (h @ gaussian(rng, 5, 7, streams, 1))[..., 0] + 0.3 * gaussian(rng, 5, 7, antennas)
    bits = int(np.max(options.get("num_bits_per_symbol", 3)))
    width = bits if options["output"] == "bit" else 2**bits
    prior = 2 * rng.normal(size=(*one_of((5, 7), (7,)), streams, width))
    return options, [y, h, s, prior][: one_of(3, 4)]


def check(seed, streams, antennas):
    options, inputs = random_case(seed, streams, antennas)
    native, other = (
        runner(MBDFDetector(**options, engine=name), precision=options["precision"])(*inputs)
        for name in ("native", "tensor")
    )
    assert (native.dtype, native.shape) == (other.dtype, other.shape)
    tolerance = 1e-7 if options["precision"] == "double" else 2e-3
    assert_allclose(native, other, atol=tolerance, rtol=tolerance, err_msg=str(options))


@settings(max_examples=30)
@given(st.integers(0, 2**31), st.integers(1, 7), st.integers(1, 8))
@pytest.mark.slow
def test_both_engines_agree(seed, streams, antennas):
    check(seed, streams, antennas)


def assert_alike(inputs, streams):
    native, other = (
        runner(MBDFDetector("bit", "app", streams, "qam", 2, engine=name))(*inputs)
        for name in ("native", "tensor")
    )
    assert_allclose(native, other, atol=2e-3, rtol=2e-3)


def test_both_engines_try_the_same_surplus_streams_in_full():
    assert_alike(draw(streams=5, antennas=2, num_bits=2, snr_db=20).inputs, 5)


def test_hard_output_is_a_constant_to_a_gradient():
    detector = MBDFDetector("bit", "app", 4, "qam", 4, hard_out=True, engine="native")
    y, h, s = map(tensor, draw().inputs)
    if backend.TORCH:
        assert not detector(y.requires_grad_(), h, s).requires_grad
        return
    import tensorflow as tf

    with tf.GradientTape() as tape:
        tape.watch(y)
        bits = detector(y, h, s)
    assert tape.gradient(bits, y) is None


def test_a_channel_may_serve_more_vectors_than_a_tile_holds():
    rng = np.random.default_rng(0)
    assert_alike([gaussian(rng, 2, 20001, 2), gaussian(rng, 2, 1, 2, 2), 0.3 * np.eye(2)], 2)


@settings(max_examples=10)
@given(st.integers(0, 2**31), st.integers(2, 6), st.integers(2, 7), st.booleans())
@pytest.mark.slow
def test_the_gradients_of_both_engines_agree(seed, streams, antennas, full_feedback):
    options, inputs = random_case(seed, streams, antennas)
    options |= {"hard_out": False, "precision": "double"} | ({"beta": 1.0} if full_feedback else {})
    if "constellation" in options:
        points = backend.to_numpy(options["constellation"].points)
        options["constellation"] = Constellation("custom", 3, points=points, precision="double")
    found = []
    for name in ("native", "tensor"):
        detector = MBDFDetector(**options, engine=name)

        def loss(*x, detector=detector):
            out = detector(*x)
            weights = np.random.default_rng(seed).normal(size=out.shape)
            with backend.scope():
                return ops.sum(ops.sigmoid(out * 0.3) * tensor(weights, "double"))

        found.append(gradients(loss, inputs, detector.trainable_variables, precision="double"))
        # Only the Hermitian part of a change of `s` has a meaning.
        found[-1][2] = found[-1][2] + found[-1][2].conj().swapaxes(-1, -2)
        # Where branches with equal β find the same best path, rounding decides whose is taken.
        picks_one = options["demapping_method"] == "maxlog" or options["num_stages"] > 1
        if np.ndim(options["beta"]) == 0 and picks_one and options["num_branches"] > 1:
            del found[-1][len(inputs)]
    for native, other in zip(*found, strict=True):
        assert_allclose(native, other, atol=1e-6 * abs(other).max() + 1e-9, err_msg=str(options))


def test_survivors_that_tie_stay_inside_their_memory(monkeypatch):
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")
    options = {"num_survivors": 2, "hard_out": True, "engine": "native"}
    detect = runner(MBDFDetector("bit", "maxlog", 4, "qam", 2, **options))
    found = detect(np.array([0, 0, 0, -1 + 1j]), np.eye(4), np.eye(4))
    assert found[3].tolist() == [1, 0]


@pytest.mark.parametrize(("seed", "streams", "antennas"), [(1, 1, 1), (2, 3, 2), (3, 11, 12)])
@pytest.mark.slow
def test_no_index_is_out_of_bounds(monkeypatch, seed, streams, antennas):
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")  # also fills working memory with NaN
    check(seed, streams, antennas)
    options, inputs = random_case(seed, streams, antennas)
    detect = runner(MBDFDetector(**options, engine="native"), precision=options["precision"])
    for broken in range(len(inputs)):
        for value in (np.nan, np.inf):
            found = detect(*(x + value if i == broken else x for i, x in enumerate(inputs)))
            assert found.shape[:3] == (5, 7, streams)
