"""The RLS channel estimator, and other detectors in the decision-directed loop."""

import keras
import numpy as np
import pytest
from reference.rls_reference import decision_directed, packet
from sionna.phy.mimo import LinearDetector, MaximumLikelihoodDetector
from support import MODES, gaussian, gradients, labels, runner, tensor, to_numpy

from sionna_mbdf import DecisionDirectedDetector, MBDFDetector, RLSChannelEstimator, backend


def estimate(layer, y, pilots, *state, mode="eager", precision="single"):
    function = backend.compiled(lambda *args: layer(*args), mode)
    return [to_numpy(x) for x in function(tensor(y, precision), tensor(pilots, precision), *state)]


@pytest.mark.parametrize(
    ("forgetting", "mode"), list(zip([1.0, 0.9, 0.6], MODES * 3, strict=False))
)
def test_estimate_is_the_weighted_least_squares_fit(forgetting, mode):
    link = packet(slots=12, pilots=12)
    layer = RLSChannelEstimator("double", forgetting_factor=forgetting)
    h, _ = estimate(layer, *link.inputs, mode=mode, precision="double")
    weights = np.sqrt(forgetting ** np.arange(12)[::-1, None])
    for i in range(3):
        fit = np.linalg.lstsq(link.x[i] * weights, link.y[i] * weights, rcond=None)[0]
        np.testing.assert_allclose(h[i], fit.T, atol=1e-7)


@pytest.mark.parametrize("pilots", [6, 20])
def test_s_is_the_mean_squared_prediction_error(pilots):
    link = packet(4000, pilots + 1, pilots, 4, 4, snr_db=20)
    h, s = estimate(RLSChannelEstimator(), link.y[:, :-1], link.pilots)
    squares = abs(link.y[:, -1] - (h @ link.x[:, -1, :, None])[..., 0]) ** 2
    assert squares.mean() > 1.2 * link.no
    assert s[:, 0, 0].real.mean() == pytest.approx(squares.mean(), rel=0.06)


def test_colored_noise_lets_a_detector_null_an_interferer():
    link, rng = packet(100, 60, 40, 4, 2, snr_db=20), np.random.default_rng(1)
    direction = gaussian(rng, 100, 1, 4)
    y = link.y + 0.5 * direction * gaussian(rng, 100, 60, 1)
    true = 0.25 * direction[:, 0, :, None] * direction.conj() + link.no * np.eye(4)
    detect = runner(MBDFDetector("bit", "app", 2, "qam", 4, hard_out=True))
    errors = {}
    for colored in (False, True):
        h, s = estimate(RLSChannelEstimator(colored_noise=colored), y[:, :40], link.pilots)
        errors[colored] = np.sum(detect(y[:, 40:], h[:, None], s[:, None]) != link.bits)
    assert errors[True] < errors[False] / 3
    ratio = np.trace(np.linalg.solve(s, true), axis1=1, axis2=2).real / 4
    assert ratio.mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("colored", [False, True])
def test_state_continues_the_recursion(colored):
    link = packet(slots=9, pilots=9)
    layer = RLSChannelEstimator(colored_noise=colored, forgetting_factor=0.9, return_state=True)
    whole = estimate(layer, *link.inputs)
    state = estimate(layer, link.y[:, :4], link.x[:, :4])[2]
    state = estimate(layer, link.y[:, 4:], link.x[:, 4:], state)[2]
    for a, b in zip(estimate(layer, link.y[:, :0], link.x[:, :0], state), whole, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scaling_y_scales_the_estimate(scale):
    link, layer = packet(slots=6, pilots=6), RLSChannelEstimator()
    h, s = estimate(layer, *link.inputs)
    scaled_h, scaled_s = estimate(layer, link.y * scale, link.pilots)
    np.testing.assert_allclose(scaled_h / scale, h, atol=1e-5)
    np.testing.assert_allclose(scaled_s / scale**2, s, rtol=1e-4)


@pytest.mark.parametrize("idle", ["silence", "one repeated symbol"])
def test_idle_input_does_not_wind_the_state_up(idle):
    link = packet(slots=1200, pilots=1200, snr_db=40)
    y, x = link.y.copy(), link.x.copy()
    y[:, 10:-12], x[:, 10:-12] = (0, x[:, :1]) if idle == "silence" else (y[:, :1], x[:, :1])
    y[:, -12:] *= -1  # the channel has changed meanwhile
    layer = RLSChannelEstimator(forgetting_factor=0.5, return_state=True)  # 2^1178 overflows
    h, s, state = estimate(layer, y, x, mode=MODES[-1])
    assert np.all(np.isfinite(state))
    np.testing.assert_allclose(h, -link.h[:, 0], atol=0.05)
    assert np.all(s[:, 0, 0].real < 0.05)


@pytest.mark.parametrize("mode", sorted({"eager", MODES[-1]}))
@pytest.mark.slow
def test_gradient_reaches_the_pilots(mode):
    link, layer = packet(1, 4, 4), RLSChannelEstimator("double", forgetting_factor=1.0)

    def loss(y, pilots):
        return keras.ops.sum(backend.split(layer(y, pilots)[0])[0])

    def fit(step):
        return np.linalg.lstsq(link.x[0] + step, link.y[0], rcond=None)[0].real.sum()

    found = gradients(loss, link.inputs, mode=mode, precision="double")[1]
    step = 1e-6 * gaussian(np.random.default_rng(2), 4, 2)
    assert np.vdot(found, step).real == pytest.approx((fit(step) - fit(-step)) / 2, rel=1e-4)


@pytest.mark.parametrize("mode", MODES[:2])
def test_sionnas_lmmse_runs_on_its_own_decisions(mode):
    link = packet(snr_db=10)
    lmmse = LinearDetector("lmmse", "bit", "app", "qam", 4, precision="double")
    layer = DecisionDirectedDetector(lmmse, "bit", 2, "qam", 4, precision="double")
    expected = decision_directed(link, runner(lmmse, precision="double"), 0.998)
    np.testing.assert_allclose(runner(layer, mode, "double")(*link.inputs), expected, atol=1e-4)


def test_a_posteriori_output_counts_its_prior_once():
    link = packet(num_bits=2, snr_db=3)
    prior = np.random.default_rng(3).normal(size=link.bits.shape)
    ml = MaximumLikelihoodDetector("bit", "app", 2, "qam", 2, precision="double")
    layer = DecisionDirectedDetector(ml, "bit", 2, "qam", 2, precision="double", extrinsic=False)
    run = runner(ml, precision="double")
    expected = decision_directed(link, lambda *x: run(*x) - x[3], 0.998, prior) + prior
    found = runner(layer, precision="double")(*link.inputs, prior)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_detector_on_the_host_runs_in_the_loop():
    link = packet(snr_db=40)

    def zero_forcing(y, h, out):
        out[:] = abs(np.linalg.pinv(h) @ y[..., None] - link.points).argmin(-1)

    def detector(y, h, s):
        return backend.on_host(zero_forcing, [y, h], [((y.shape[0], 2), "int32")])[0]

    layer = DecisionDirectedDetector(detector, "symbol", 2, "qam", 4, hard_out=True)
    found = runner(layer, MODES[:2][-1])(*link.inputs)
    np.testing.assert_array_equal(labels(4)[found], link.bits)


def test_layers_round_trip_through_a_file(tmp_path):
    link = packet(slots=10)
    y, pilots = (keras.Input(x.shape[1:], dtype="complex64") for x in link.inputs)
    h, s, state = RLSChannelEstimator(forgetting_factor=0.9, return_state=True)(y[:, :8], pilots)
    detector = MBDFDetector("bit", "app", 2, "qam", 4, beta=0.8)
    llr = DecisionDirectedDetector(detector, "bit", 2, "qam", 4)(y, pilots, state=state)
    model = keras.Model([y, pilots], [h, s, llr])
    model.save(tmp_path / "model.keras")
    inputs = [tensor(x) for x in link.inputs]
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    for a, b, spec in zip(model(inputs), loaded(inputs), model.outputs, strict=True):
        assert tuple(a.shape)[1:] == spec.shape[1:]
        np.testing.assert_allclose(to_numpy(a), to_numpy(b), atol=1e-5)


def test_bad_input_is_refused():
    y, pilots = packet().inputs
    with pytest.raises(ValueError, match=r"pilots must have shape .* P=14, got \[3, 8, 2\]"):
        RLSChannelEstimator()(y, pilots)
    with pytest.raises(TypeError, match=r"detector must be callable.*'lmmse'"):
        DecisionDirectedDetector("lmmse", "bit", 2, "qam", 4)
    qpsk = LinearDetector("lmmse", "bit", "app", "qam", 2)
    with pytest.raises(ValueError, match=r"detector must return shape \[3, 2, 4\].*\[3, 2, 2\]"):
        DecisionDirectedDetector(qpsk, "bit", 2, "qam", 4)(y, pilots)
