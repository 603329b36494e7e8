"""MBDFDetector as a layer: shapes, casts, refusals and saved files."""

import json

import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sionna.phy.mapping import Constellation
from support import MODES, draw, gaussian, runner, tensor, to_numpy

from sionna_mbdf import MBDFDetector

LINK = draw(7)


def make(output="bit", streams=4, **options):
    return MBDFDetector(output, "app", streams, "qam", 4, **options)


def inputs_of(y_batch, h_batch, s_batch, *prior_batch, size=2):
    rng = np.random.default_rng(0)
    s = rng.uniform(0.1, 0.3, (*s_batch, 1, 1)) * np.eye(size, dtype=complex)
    prior = [rng.normal(size=(*batch, size, 4)) for batch in prior_batch]
    return gaussian(rng, *y_batch, size), gaussian(rng, *h_batch, size, size), s, *prior


def expanded(detector, inputs):
    """The output for inputs that NumPy has broadcast and flattened."""
    ranks = (1, 2, 2, 2)[: len(inputs)]
    own = [x.shape[x.ndim - rank :] for x, rank in zip(inputs, ranks, strict=True)]
    batch = np.broadcast_shapes(*(x.shape[: -len(o)] for x, o in zip(inputs, own, strict=True)))
    flat = [np.broadcast_to(x, batch + o).reshape(-1, *o) for x, o in zip(inputs, own, strict=True)]
    return runner(detector)(*flat).reshape(*batch, 2, 4)


@pytest.mark.parametrize(
    "batches",
    [
        ((), (), ()),
        ((2, 3, 1, 2), (2, 3, 1, 2), ()),
        ((5, 40), (5, 1), ()),
        ((40, 3), (40, 1), (40, 1)),
        ((3, 5), (1, 5), (3, 1)),
        ((4, 5), (5,), ()),
        ((1,), (6,), ()),
        ((5, 3), (5, 1), (), (3,)),
        ((40000,), (), ()),
        ((2, 17000), (2, 1), ()),
        ((0,), (0,), (0,)),
        ((3, 0), (3, 1), ()),
    ],
    ids=str,
)
def test_batch_dimensions_broadcast(batches):
    detector, inputs = make(streams=2), inputs_of(*batches)
    found = runner(detector)(*inputs)
    assert found.shape == (*np.broadcast_shapes(*batches), 2, 4)
    assert_allclose(found, expanded(detector, inputs), atol=1e-3)


@pytest.mark.tensorflow
@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize(
    ("signature", "calls"),
    [
        ([(None,)] * 3, [[(1,)] * 3, [(7,)] * 3, [(0,)] * 3, [(1100,), (1100,), (1,)]]),
        ([(None, None), (None, 1), ()], [[(3, 700), (3, 1), ()]]),
    ],
)
def test_unknown_batch_dimensions(jit, signature, calls):
    import tensorflow as tf

    detector, own = make(streams=2), [(2,), (2, 2), (2, 2)]
    specs = [tf.TensorSpec(b + o, tf.complex64) for b, o in zip(signature, own, strict=True)]
    function = tf.function(detector, input_signature=specs, jit_compile=jit)
    for batches in calls:
        inputs = inputs_of(*batches)
        assert_allclose(function(*map(tensor, inputs)), expanded(detector, inputs), atol=1e-3)


@pytest.mark.parametrize("mode", MODES[1:])
@pytest.mark.parametrize(("output", "hard"), [("symbol", False), ("symbol", True)])
def test_compiled_modes_agree_with_eager_for_other_options(mode, output, hard):
    link = draw(9, 3, 2, 2)
    prior = [np.random.default_rng(0).normal(size=(9, 2, 4))] * (not hard)
    options = {"num_stages": 2, "soft_feedback": True, "hard_out": hard, "precision": "double"}
    detector = MBDFDetector(output, "maxlog", 2, "qam", 2, **options)
    found, expected = (runner(detector, m, "double")(*link.inputs, *prior) for m in (mode, "eager"))
    assert_allclose(found, expected, atol=1e-8)


def test_arrays_are_cast_as_sionna_casts_them():
    expected = runner(make())(*LINK.inputs)
    for inputs in (LINK.inputs, [tensor(x, "double") for x in LINK.inputs]):
        found = to_numpy(make()(*inputs))
        assert found.dtype == np.float32
        assert_array_equal(found, expected)
    assert_array_equal(to_numpy(make()(y=LINK.y.tolist(), h=LINK.h, s=LINK.s.real)), expected)


def model_of(detector):
    shapes = (4,), (4, 4), (4, 4)
    inputs = [keras.Input(shape, dtype="complex64") for shape in shapes]
    return keras.Model(inputs, detector(*inputs))


@pytest.mark.parametrize(
    "options",
    [
        {"beta": [0.0, 0.65, 0.99, 1.0], "train_noise_scale": True, "num_stages": 2},
        {"ordering": [[3, 1, 0, 2]], "hard_out": True},
        {"constellation": {"real": list(range(-8, 8)), "imag": [1, -1] * 8}, "llr_clip": None},
    ],
)
def test_keras_file_round_trip(tmp_path, options):
    detector = make(**options)
    model = model_of(detector)
    assert model.output.shape == (None, 4, 4)
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    found = to_numpy(loaded([tensor(x) for x in LINK.inputs]))
    assert_array_equal(found, runner(detector)(*LINK.inputs))
    assert loaded.layers[-1].get_config() == json.loads(json.dumps(detector.get_config()))


def test_weight_file_round_trip(tmp_path):
    trained, fresh = make(), make()
    trained.beta = [0.0, 0.65, 0.999, 1.0]
    model_of(trained).save_weights(tmp_path / "beta.weights.h5")
    model_of(fresh).load_weights(tmp_path / "beta.weights.h5")
    assert_allclose(to_numpy(fresh.beta), [0.0, 0.65, 0.999, 1.0], rtol=1e-6)


def test_a_sionna_constellation_stands_for_its_type():
    given = MBDFDetector("bit", "app", 4, constellation=Constellation("qam", 4))
    assert_array_equal(runner(given)(*LINK.inputs), runner(make())(*LINK.inputs))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"output": "bits"}, r"output.*'bit', 'symbol'.*'bits'"),
        ({"demapping_method": "map"}, r"demapping_method.*'app'.*'map'"),
        ({"num_streams": 0}, r"num_streams.*1 to 64.*0"),
        ({"num_streams": 65}, r"num_streams.*1 to 64.*65"),
        ({"num_streams": 2.5}, r"num_streams.*integer.*2.5"),
        ({"constellation_type": "psk"}, r"constellation_type.*'qam'.*'psk'"),
        ({"num_bits_per_symbol": 3}, r"num_bits_per_symbol.*even.*3"),
        ({"num_bits_per_symbol": 14}, r"num_bits_per_symbol.*1 to 12.*14"),
        ({"constellation": [1, -1]}, r"constellation.*each of 4 streams.*\[1, -1\]"),
        ({"constellation": [1, -1, 1j, -1j]}, r"constellation.*Constellation.*1"),
        ({"constellation": np.array([1, -1])}, r"constellation.*Constellation.*1, -1\]"),
        ({"precision": "half"}, r"precision.*'single'.*'half'"),
        ({"hard_out": "yes"}, r"hard_out.*True or False.*'yes'"),
        ({"beta": 1.5}, r"beta.*\[0, 1\].*1.5"),
        ({"beta": np.nan}, r"beta.*\[0, 1\].*nan"),
        ({"beta": [1, 1]}, r"beta.*\[4\].*\[1, 1\]"),
        ({"num_branches": 0}, r"num_branches.*at least 1.*0"),
        ({"num_branches": 5}, r"num_branches.*1 to 4.*5"),
        ({"num_candidates": 0}, r"num_candidates.*at least 1.*0"),
        ({"num_stages": 0}, r"num_stages.*1 to 16.*0"),
        ({"list_weight": 2}, r"list_weight.*\[0, 1\].*2"),
        ({"llr_clip": 0}, r"llr_clip.*\(0, inf\).*0"),
        ({"ordering": "best"}, r"ordering.*'vblast'.*'best'"),
        ({"ordering": "exhaustive", "num_streams": 9}, r"num_streams.*1 to 8.*9"),
        ({"ordering": "all", "num_streams": 8}, r"num_branches=40320.*at most 4096"),
        ({"branches": 2}, r"no option branches=2.*num_branches"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_arguments_are_refused(options, message):
    valid = {"output": "bit", "demapping_method": "app", "num_streams": 4}
    with pytest.raises((ValueError, TypeError), match=message):
        MBDFDetector(**valid | {"constellation_type": "qam", "num_bits_per_symbol": 4} | options)


@pytest.mark.parametrize(
    ("output", "change", "message"),
    [
        ("bit", {"y": LINK.y[:, :3]}, r"h must.*M=3.*\[7, 4, 4\] beside y \[7, 3\]"),
        ("bit", {"h": LINK.h[..., :3]}, r"h must.*num_streams=4.*\[7, 4, 3\]"),
        ("bit", {"s": LINK.s[..., :3]}, r"s must.*M,M.*\[7, 4, 3\]"),
        ("bit", {"s": 0.1}, r"s must.*M,M.*no \* eye.*\[\]"),
        ("bit", {"s": 0.0, "prior": 0.1}, r"sionna_mbdf\.ofdm"),
        ("bit", {"s": None}, r"s must.*None"),
        ("bit", {"y": LINK.y[:5]}, r"batch.*y \[5\], h \[7\]"),
        ("bit", {"y": "abc"}, r"y must hold numbers"),
        ("bit", {"prior": LINK.bits[:2]}, r"batch.*prior \[2\]"),
        ("bit", {"prior": LINK.bits * 1j}, r"prior must hold real"),
        ("symbol", {"prior": LINK.bits}, r"prior.*output='symbol'.*num_points=16.*\[7, 4, 4\]"),
    ],
)
def test_bad_inputs_are_refused(output, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(output)(**{"y": LINK.y, "h": LINK.h, "s": LINK.s} | change)
