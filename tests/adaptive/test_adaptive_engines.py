"""The two engines of the adaptive layers agree, on ordinary packets and on troubled ones."""

import numpy as np
import pytest
from reference.rls_reference import packet
from sionna.phy.mapping import Constellation
from sionna.phy.mimo import LinearDetector
from support import gaussian, gradients, tensor, to_numpy

from sionna_mbdf import (
    AdaptiveMBDFDetector,
    DecisionDirectedDetector,
    PublishedMBDFDetector,
    RLSChannelEstimator,
)
from sionna_mbdf.ordering import VBLASTOrdering

# isort: split
from keras import ops

PSK = np.exp(2j * np.pi * (np.arange(8) + 0.3) / 8) * 1.5
PUBLISHED = {"rule": "published", "num_branches": 2}


def troubled(points=None):
    """Two calls' `(y, pilots)` for 19 packets, most of which meet a trouble of their own."""
    rng, given = np.random.default_rng(5), {} if points is None else {"points": points}
    h = np.repeat(gaussian(rng, 19, 1, 4, 3), 19, axis=1)
    h[0:3, 10:] = gaussian(rng, 3, 1, 4, 3)  # a jump among the data
    h[3:6, 13:] = gaussian(rng, 3, 1, 4, 3)  # a jump between the calls
    h[6, 10:] *= np.exp(0.15j)
    link = packet(19, 19, 8, 4, 3, 4 if points is None else 3, snr_db=24, h=h, **given)
    x, noise = link.x.copy(), link.y - (h @ link.x[..., None])[..., 0]
    x[7, :8, 1], x[8, :8, 2] = 0, x[8, :8, 0]  # streams that are not sounded
    x[9, :8, 0] *= 0.01
    noise[10, 9:11] *= 30
    noise[11, 7:] *= 4
    y = (h @ x[..., None])[..., 0] + noise
    y[12, 9, 0], y[13, 9:11], y[14, :13], y[15, 2, 1] = np.nan, 0, 0, np.inf
    return (y[:, :13], x[:, :8]), (y[:, 13:], x[:, 13:17])


def assert_alike(make, width=None, points=None):
    """Both engines give the same output and state, in a first call and in one that goes on."""
    calls, found = troubled(points), []
    for engine in ("native", "tensor"):
        layer, state, results = make(engine), None, []
        for y, pilots in calls:
            more, shape = {}, (19, y.shape[1] - pilots.shape[1], 3, width)
            if isinstance(layer, RLSChannelEstimator):
                y = y[:, : pilots.shape[1]]
            elif width:
                more["prior"] = np.random.default_rng(1).normal(size=shape)
            *outputs, state = layer(tensor(y, "double"), pilots, state=state, **more)
            if len(outputs) == 1:  # in a silent slot all decisions tie
                outputs = [to_numpy(outputs[0]).copy()]
                outputs[0][~y[:, pilots.shape[1] :].any(-1)] = 0
            results += map(to_numpy, (*outputs, state))
        found.append(results)
    for native, expected in zip(*found, strict=True):
        # Each packet has a scale of its own: the state of an unsounded stream is 1e4.
        scale = np.nanmax(abs(expected), axis=tuple(range(1, expected.ndim)), keepdims=True) + 1
        np.testing.assert_allclose(native / scale, expected / scale, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("output", "method", "width", "options"),
    [
        ("bit", "app", None, {"forgetting_factor": 0.95}),
        ("bit", "app", 4, {"colored_noise": True, "extrinsic": False, "noise_scale": 1.5}),
        ("symbol", "maxlog", 16, {"extrinsic": False, "num_survivors": 4}),
        ("symbol", "app", None, {"hard_out": True, "beta": 0.8}),
        ("bit", "app", None, {"ordering": [[2, 0, 1]], "weigh_decisions": False}),
        ("bit", "app", None, PUBLISHED | {"num_branches": 3, "num_stages": 3}),
        ("bit", "maxlog", 4, PUBLISHED | {"selection": "distance", "llr_choice": "selection"}),
        ("symbol", "app", 16, PUBLISHED | {"colored_noise": True, "extrinsic": False}),
        (
            "bit",
            "app",
            None,
            PUBLISHED
            | {"filter_rule": "scaled", "selection": "summed_immse", "hard_out": True}
            | {"pattern": ["sic", "pic"], "initial_decisions": "linear"}
            | {"beta": [[0.9, 0.5, 1.0], [0.7, 0.8, 0.6]], "ordering": [[0, 1, 2], [2, 1, 0]]},
        ),
    ],
)
@pytest.mark.slow
def test_adaptive_detector(output, method, width, options):
    arguments = output, method, 3, "qam", 4
    options = options | {"precision": "double", "return_state": True}
    assert_alike(lambda engine: AdaptiveMBDFDetector(*arguments, engine=engine, **options), width)


@pytest.mark.parametrize("rule", ["default", "published"])
@pytest.mark.slow
def test_custom_points(rule):
    psk = Constellation("custom", 3, points=PSK, normalize=False, precision="double")
    options = {"constellation": psk, "precision": "double", "return_state": True, "rule": rule}
    assert_alike(lambda e: AdaptiveMBDFDetector("bit", "app", 3, engine=e, **options), points=PSK)


@pytest.mark.slow
def test_one_pilot_per_stream():
    link = packet(19, 7, 3, 4, 3, snr_db=np.linspace(5, 50, 19)[:, None, None])
    options = {"precision": "double", "return_state": True}
    native, expected = (
        AdaptiveMBDFDetector("bit", "app", 3, "qam", 4, engine=engine, **options)(*link.inputs)[0]
        for engine in ("native", "tensor")
    )
    np.testing.assert_allclose(to_numpy(native), to_numpy(expected), atol=1e-5)
    assert np.ptp(abs(to_numpy(native)[:, 0]).max((1, 2))) > 5  # the fit bounds the first slot


def test_sionnas_detector_in_the_loop():
    lmmse = LinearDetector("lmmse", "bit", "app", "qam", 4, precision="double")
    options = {"precision": "double", "return_state": True}
    assert_alike(lambda e: DecisionDirectedDetector(lmmse, "bit", 3, "qam", 4, engine=e, **options))


def test_gradients_through_sionnas_detector_in_the_loop():
    rng = np.random.default_rng(0)
    pilots, h = gaussian(rng, 3, 5, 2), gaussian(rng, 3, 2, 3)
    data = (rng.choice([-1, 1], (3, 2, 2)) + 1j * rng.choice([-1, 1], (3, 2, 2))) / np.sqrt(2)
    y = np.concatenate([pilots, data], axis=1) @ h + 0.3 * gaussian(rng, 3, 7, 3)
    lmmse, found = LinearDetector("lmmse", "bit", "app", "qam", 2), []
    for engine in ("native", "tensor"):
        layer = DecisionDirectedDetector(lmmse, "bit", 2, "qam", 2, engine=engine)
        found.append(gradients(lambda *x, f=layer: ops.sum(ops.tanh(f(*x) / 9)), [y, pilots]))
    for native, other in zip(*found, strict=True):
        assert np.abs(other).max() > 0.1
        np.testing.assert_allclose(native, other, atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize(
    ("output", "width", "options"),
    [("bit", 4, {"forgetting_factor": 0.9}), ("symbol", 16, {"colored_noise": True})],
)
@pytest.mark.slow
def test_the_kernels_gradients_are_those_of_the_tensor_engine(output, width, options):
    """Through the prior and a carried state, and where the monitor bounds the output."""
    (y, pilots), (later, more) = ([x[:12] for x in call] for call in troubled())
    later[:3, 4:] = later[3:6, 4:]  # the channel jumps among the data
    prior = np.random.default_rng(1).normal(size=(12, 2, 3, width))
    options = options | {"precision": "double", "return_state": True, "beta": 0.95}
    layers = [
        AdaptiveMBDFDetector(output, "app", 3, "qam", 4, engine=engine, **options)
        for engine in ("native", "tensor")
    ]
    state, results = to_numpy(layers[0](y, pilots)[1]), []
    for layer in layers:

        def loss(y, pilots, prior, state, layer=layer):
            llr, new = layer(y, pilots, prior, state)
            return ops.sum(ops.tanh(llr / 9)) + ops.sum(ops.tanh(new))

        inputs = later, more, prior, state
        results.append(gradients(loss, inputs, layer.trainable_weights, precision="double"))
    for native, expected in zip(*results, strict=True):
        assert np.abs(expected).max() > 0.01
        np.testing.assert_allclose(native, expected, rtol=1e-4, atol=1e-5)


def test_the_published_detector_in_the_kernel_is_that_between_kernels():
    link, arguments = packet(19, snr_db=10), ("bit", 2, "qam", 4)
    detector = PublishedMBDFDetector("bit", "app", *arguments[1:])
    inside, between = (
        to_numpy(DecisionDirectedDetector(x, *arguments)(*link.inputs))
        for x in (detector, lambda *inputs: detector(*inputs))
    )
    np.testing.assert_allclose(inside, between, atol=2e-3)


@pytest.mark.parametrize("colored", [False, True])
def test_estimator(colored):
    options = {"colored_noise": colored, "forgetting_factor": 0.9, "return_state": True}
    assert_alike(lambda engine: RLSChannelEstimator("double", engine=engine, **options))


def test_an_engine_that_cannot_serve_says_why():
    link = packet(slots=5, pilots=4)

    class Own(VBLASTOrdering):
        pass

    options = {"rule": "published", "ordering": Own(), "num_branches": 1}
    with pytest.raises(ValueError, match=r"engine='native' cannot serve.*package's orderings"):
        AdaptiveMBDFDetector("bit", "app", 2, "qam", 4, engine="native", **options)(*link.inputs)
    found = AdaptiveMBDFDetector("bit", "app", 2, "qam", 4, **options)(*link.inputs)
    options |= {"ordering": "vblast", "engine": "tensor"}
    expected = AdaptiveMBDFDetector("bit", "app", 2, "qam", 4, **options)(*link.inputs)
    np.testing.assert_allclose(to_numpy(found), to_numpy(expected), atol=1e-3)
