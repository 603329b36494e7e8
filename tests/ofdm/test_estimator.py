"""Bad pilots, steps and interference, for `AdaptiveInterpolator` and `AdaptiveEstimator`."""

import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sionna.phy.fec.conv import ConvEncoder
from sionna.phy.mapping import qam
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LSChannelEstimator, ResourceGrid
from support import MODES, gaussian, labels, runner, tensor, to_numpy
from test_interpolator import db, errors, fading, kronecker, received

import sionna_mbdf as mbdf
from sionna_mbdf import backend, ofdm
from sionna_mbdf.ofdm import tracking


def interpolated(grid, y, no):
    estimator = LSChannelEstimator(grid, interpolator=ofdm.AdaptiveInterpolator(grid))
    return (to_numpy(x)[:, 0, :, :, 0] for x in estimator(tensor(y), tensor(no)))


@pytest.mark.parametrize("power", [10, 1e4])
def test_a_bad_pilot_harms_only_its_neighbourhood(power):
    grid = kronecker(192)
    h = fading(grid, 6)
    y = received(grid, h, np.array(0.01))
    clean = abs(next(interpolated(grid, y, 0.01)) - h) ** 2
    y[..., 64] += power**0.5 * gaussian(np.random.default_rng(2), *y.shape[:-1])
    h_hat, variance = interpolated(grid, y, 0.01)
    error = abs(h_hat - h) ** 2
    assert db(error[..., 100:], clean[..., 100:]) < 1
    assert db(error[..., 56:72], clean[..., 56:72]) < 8
    assert abs(db(variance, error)) < 2.5


def test_steps_cost_less_than_with_linear_interpolation_and_the_variance_knows():
    grid, rng = kronecker(96), np.random.default_rng(2)
    h = fading(grid, 8) * np.exp(2j * np.pi * rng.random((8, 1, 2, 1, 4))).repeat(24, -1)
    error, reported = errors(grid, h, 0.003)
    assert db(error, errors(grid, h, 0.003, linear=True)[0]) < -6
    assert abs(db(reported, error)) < 3


@pytest.mark.parametrize("factor", [0, 0.01, 30])
def test_a_wrong_noise_level_does_little_harm(factor):
    grid = kronecker(96)
    h = fading(grid, 8)
    y = received(grid, h, np.array(0.03))
    (right, _), (wrong, variance) = (interpolated(grid, y, 0.03 * x) for x in (1, factor))
    assert db(abs(wrong - h) ** 2, abs(right - h) ** 2) < 0.5
    assert abs(db(variance, abs(wrong - h) ** 2)) < 1.5


def test_single_precision_has_no_floor_at_high_snr():
    grid = kronecker(96)
    h = fading(grid, 4, doppler=0)
    assert db(errors(grid, h, 1e-6)[0], 1e-6) < -3


def with_interferer(grid, batch=4):
    """y, h, and the covariance of an interferer in the lower half of the band."""
    h, rng = fading(grid, batch), np.random.default_rng(3)
    g = gaussian(rng, batch, 4, 1, 1) * (np.arange(grid.fft_size) < grid.fft_size / 2)
    y = (
        received(grid, h, np.array(0.01))
        + (g * gaussian(rng, batch, 1, 14, grid.fft_size))[:, None]
    )
    return y, h, np.einsum("bmf,bnf->bfmn", g[:, :, 0], g[:, :, 0].conj()) + 0.01 * np.eye(4)


def test_the_covariance_whitens_the_true_one_over_the_band():
    grid = kronecker(240, num_guard_carriers=(3, 4), dc_null=True)
    y, _, s = with_interferer(grid)
    found = to_numpy(ofdm.AdaptiveEstimator(grid)(y)[2])[:, 0, 0]
    ratios = np.linalg.eigvals(np.linalg.solve(found, s[:, grid.effective_subcarrier_ind])).real
    # Beside the interferer, which is 26 dB above the noise, the channel's error counts too.
    for part, bound in (ratios[:, :100], 2.5), (ratios[:, 170:], 1.5):
        assert np.abs(10 * np.log10(part)).mean() < bound


@pytest.mark.parametrize(
    "mode", [*MODES[:2], pytest.param(backend.MODES[-1], marks=pytest.mark.slow)]
)
def test_both_engines_agree_and_a_saved_estimator_too(mode):
    grid = kronecker(24)
    y = tensor(with_interferer(grid)[0])
    native, other = (ofdm.AdaptiveEstimator(grid, engine=name) for name in ("native", "tensor"))
    loaded = keras.saving.deserialize_keras_object(keras.saving.serialize_keras_object(native))
    expected = backend.compiled(lambda y: loaded(y, 0.01), mode)(y)
    for found, wanted in zip(other(y, 0.01), expected, strict=True):
        assert_allclose(to_numpy(found), to_numpy(wanted), atol=1e-4)


@pytest.mark.parametrize("shape", [(2, 1, 1, 12), (1, 1, 3, 1), (2, 1, 3, 12)])
def test_a_grid_detector_takes_a_covariance(engine, shape):
    grid = ResourceGrid(3, 12, 30e3, 2)
    streams, rng = StreamManagement(np.ones((1, 2)), 1), np.random.default_rng(0)
    y, h = gaussian(rng, 2, 1, 3, 3, 12), gaussian(rng, 2, 1, 3, 2, 1, 3, 12)
    root = 0.3 * gaussian(rng, *shape, 3, 3)
    s = root @ root.conj().swapaxes(-1, -2)
    found = ofdm.MBDFDetector("bit", "app", grid, streams, "qam", 2)(y, h, 0.02, s)
    vectors = y[:, 0].transpose(0, 2, 3, 1), h[:, 0, :, :, 0].transpose(0, 3, 4, 1, 2)
    expected = runner(mbdf.MBDFDetector("bit", "app", 2, "qam", 2))(
        *vectors, s[:, 0] + 0.04 * np.eye(3)
    )
    assert_allclose(
        to_numpy(found), expected.transpose(0, 3, 1, 2, 4).reshape(2, 2, 1, -1), atol=2e-3
    )
    # An iterative receiver hands it on, with its imaginary parts.
    layer = ofdm.MBDFDetectorWithPrior("bit", "app", grid, streams, "qam", 2)
    decoder = mbdf.SISOConvDecoder(ConvEncoder(rate=1 / 2, constraint_length=3))
    once = mbdf.IterativeReceiver(layer, decoder, num_iter=1)(y, h, 0.02, s)
    assert_allclose(to_numpy(once).ravel(), to_numpy(decoder(found)[0]).ravel(), atol=0.02)
    with pytest.raises(ValueError, match="no, as a covariance, must have shape"):
        layer(y, h, found, 0.02, s[..., :2, :2])


@pytest.mark.parametrize("num_bits", [2, 4, 6, 8])
def test_soft_symbols_are_the_moments_over_all_points(num_bits):
    llr = 2 * np.random.default_rng(0).normal(size=(5, num_bits))
    weights, points = np.exp(llr @ labels(num_bits).T), qam(num_bits, precision="double")
    weights /= weights.sum(1, keepdims=True)
    mean, variance = tracking.soft_symbols(llr)
    assert_allclose(mean, weights @ points, atol=1e-9)
    assert_allclose(variance, weights @ abs(points) ** 2 - abs(mean) ** 2, atol=1e-9)
