"""`AdaptiveInterpolator` against the true channel, and against LMMSE with the true covariances."""

import copy
import pickle

import keras
import numpy as np
import pytest
from scipy.special import j0
from sionna.phy import nr
from sionna.phy.ofdm import LSChannelEstimator, PilotPattern, ResourceGrid
from support import MODES, gaussian, gradients, tensor, to_numpy

from sionna_mbdf import backend
from sionna_mbdf.ofdm import AdaptiveEstimator, AdaptiveInterpolator

DELAYS = np.linspace(0, 0.04, 17)  # of an OFDM symbol: up to 1.3 µs at 30 kHz
POWERS = np.exp(-DELAYS / 0.008) / np.exp(-DELAYS / 0.008).sum()

CASES = [pytest.param(x, marks=[pytest.mark.slow] * (x == "xla")) for x in MODES[::2]]


def kronecker(size=48, streams=2, symbols=(2, 11), **options):
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": list(symbols)}
    return ResourceGrid(14, size, 30e3, streams, **pilots, **options)


def dmrs(ports=(0, 1), blocks=4, config_type=1, length=1, additional=1, groups=2):
    """The grid, and the arguments of Sionna's estimator."""
    users = [nr.PUSCHConfig(n_size_bwp=blocks) for _ in ports]
    for user, port in zip(users, ports, strict=True):
        user.dmrs.config_type, user.dmrs.length = config_type, length
        user.dmrs.additional_position, user.dmrs.num_cdm_groups_without_data = additional, groups
        user.dmrs.dmrs_port_set = [port]
    pattern = nr.PUSCHPilotPattern(users)
    grid = ResourceGrid(14, 12 * blocks, 30e3, len(ports), pilot_pattern=pattern)
    return grid, length, additional, groups


def fading(grid, batch=12, antennas=4, doppler=0.005, timing=0.0, offset=0.0):
    """Rayleigh paths with Jakes's spectrum, [batch,antennas,streams,14,fft_size]."""
    rng, time = np.random.default_rng(0), np.arange(14)
    shape = batch, antennas, grid.num_tx, len(DELAYS), 8, 1
    shifts = doppler * np.cos(rng.uniform(0, np.pi, shape))
    shifts += offset * (-1.0) ** np.arange(grid.num_tx)[:, None, None, None]
    paths = (gaussian(rng, *shape) * np.exp(2j * np.pi * shifts * time)).sum(-2)
    waves = np.exp(-2j * np.pi * np.outer(DELAYS + timing, np.arange(grid.fft_size)))
    return paths.swapaxes(-1, -2) * np.sqrt(POWERS / 8) @ waves


def received(grid, h, no):
    mask = to_numpy(grid.pilot_pattern.mask)[:, 0] > 0
    pilots, x = np.zeros(mask.shape, complex), np.zeros(h.shape[2:], complex)
    pilots[mask] = to_numpy(grid.pilot_pattern.pilots).ravel()
    x[..., grid.effective_subcarrier_ind] = pilots
    noise = gaussian(np.random.default_rng(1), *h.shape[:2], *h.shape[3:])
    return ((h * x).sum(2) + np.sqrt(no)[..., None, None] * noise)[:, None]


def errors(layout, h, no, kind=None, linear=False, **options):
    """The squared error and the reported variance, [batch,antennas,streams,14,subcarriers]."""
    grid, *rest = layout if isinstance(layout, tuple) else [layout]
    kind = kind or (nr.PUSCHLSChannelEstimator if rest else LSChannelEstimator)
    interpolator = None if linear else AdaptiveInterpolator(grid, **options)
    estimator = kind(grid, *rest, interpolation_type="lin", interpolator=interpolator)
    no = np.broadcast_to(no, h.shape[:2])
    found = estimator(tensor(received(grid, h, no)), tensor(no[:, None]))
    h_hat, err_var = (to_numpy(x)[:, 0, :, :, 0] for x in found)
    return np.abs(h_hat - h[..., grid.effective_subcarrier_ind]) ** 2, err_var


def db(a, b):
    return 10 * np.log10(np.mean(a) / np.mean(b))


def lmmse_error(size, spacing, symbols, noise, doppler=0.005):
    """The mean error of the best linear estimate that knows the covariances."""
    waves = np.exp(-2j * np.pi * np.outer(np.arange(size), DELAYS))
    time = j0(2 * np.pi * doppler * np.subtract.outer(np.arange(14), symbols))
    frequency = (waves * POWERS) @ waves[spacing // 2 :: spacing].conj().T
    cross = np.kron(time, frequency)
    own = np.kron(time[list(symbols)], frequency[spacing // 2 :: spacing])
    explained = cross @ np.linalg.inv(own + noise * np.eye(len(own))) * cross.conj()
    return 1 - explained.real.sum(1).mean()


@pytest.mark.parametrize("no", [0.5, 0.01])
@pytest.mark.parametrize(("size", "streams"), [(12, 2), (48, 1), (48, 4), (192, 8), (600, 4)])
def test_it_is_close_to_lmmse_with_the_true_covariances(size, streams, no):
    grid = kronecker(size, streams)
    error, reported = errors(grid, fading(grid, 12 if size < 100 else 3), no)
    window = size if size < 384 else size // 2 + 24
    assert db(error, lmmse_error(window, streams, (2, 11), no / streams)) < 1.2
    assert abs(db(reported, error)) < 1.2


@pytest.mark.parametrize("symbols", [(2, 3), (2, 3, 10, 11), (0, 1, 2), (5, 6, 12)])
@pytest.mark.parametrize("streams", [1, 4])
def test_adjacent_kronecker_symbols_are_separate_pilots(symbols, streams):
    grid = kronecker(48, streams, symbols)
    h, no = fading(grid, 24), 0.01
    error, reported = errors(grid, h, no)
    assert db(error, lmmse_error(48, streams, symbols, no / streams)) < 1.5
    assert abs(db(reported, error)) < 1.5
    h_hat = to_numpy(AdaptiveEstimator(grid)(received(grid, h, np.array(no)), no)[0])
    assert db(abs(h_hat[:, 0, :, :, 0] - h) ** 2, error) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"ports": (0, 1, 2, 3)},
        {"ports": (0, 1), "blocks": 1},
        {"ports": (1,), "groups": 1, "additional": 2},
        {"ports": (0, 1, 2), "additional": 3},
        {"ports": (0, 1, 4, 5), "config_type": 2, "groups": 3},
        {"ports": (0, 1, 4, 5), "length": 2},
        {"ports": (0, 7, 8), "config_type": 2, "length": 2},
    ],
    ids=str,
)
def test_every_dmrs_beats_linear_interpolation_and_knows_its_error(options):
    layout = dmrs(**options)
    h = fading(layout[0])
    error, reported = errors(layout, h, 0.003)
    assert db(error, errors(layout, h, 0.003, linear=True)[0]) < -4
    assert abs(db(reported, error)) < 1.2
    # Without Sionna's averaging over the cover code, the result is the same.
    _, raw = errors(layout[0], h, 0.003)
    assert abs(db(raw, reported)) < 0.01


@pytest.mark.parametrize(("ports", "length"), [((0, 1), 1), ((0, 4), 2)])
def test_a_strong_user_does_not_leak_through_the_cover_code(ports, length):
    pair, alone = dmrs(ports, length=length), dmrs(ports[:1], length=length)
    h = fading(pair[0], doppler=0.002, offset=0.01) * np.array([1, 8])[:, None, None]
    error = errors(pair, h, 0.003)[0][:, :, 0]
    assert db(error, errors(alone, h[:, :, :1], 0.003)[0]) < 1


@pytest.mark.parametrize("shift", [{"timing": 0.04}, {"timing": -0.05}, {"offset": 0.03}], ids=str)
@pytest.mark.parametrize("ports", [(0, 1), (0, 2)])
def test_offsets_do_no_harm(shift, ports):
    layout = dmrs(ports, blocks=8)
    plain, shifted = (errors(layout, fading(layout[0], 6, **x), 0.01)[0] for x in ({}, shift))
    assert db(shifted, plain) < 0.8


def test_flat_fading_is_not_taken_for_a_frequency_offset():
    grid, rng = kronecker(12, 1), np.random.default_rng(3)
    shifts = 0.012 * np.cos(rng.uniform(0, np.pi, (200, 4, 1, 16, 1, 1)))
    paths = gaussian(rng, *shifts.shape) * np.exp(2j * np.pi * shifts * np.arange(14)[:, None])
    error, _ = errors(grid, paths.sum(3).repeat(12, -1) / 4, 1e-4)
    time = j0(2 * np.pi * 0.012 * np.subtract.outer(np.arange(14), [2, 11]))
    assert db(error, 1 - (time @ np.linalg.inv(time[[2, 11]]) * time).sum(1)) < 4


def test_a_path_beyond_all_delays_is_not_amplified():
    grid = kronecker(64)
    h = fading(grid, 6, 1) + 0.3 * fading(grid, 6, 1, timing=0.29)
    assert errors(grid, h, 1e-6)[0].mean() < 1


def test_the_variance_is_true_on_each_symbol_at_the_edge_and_on_each_antenna():
    grid = kronecker(192, 4, (3, 7))
    gains, no = np.array([1, 1, 0.2, 1.5])[:, None, None, None], np.array([0.01, 0.2, 0.01, 0.01])
    error, reported = errors(grid, fading(grid, doppler=0.012) * gains, no)
    assert db(error[:, :, :, 13], error[:, :, :, 5]) > 10
    places = [np.s_[..., o, :] for o in range(14)] + [np.s_[:, m] for m in range(4)]
    assert max(abs(db(reported[x], error[x])) for x in [*places, np.s_[..., 5, 0]]) < 2


def test_a_single_pilot_symbol_takes_the_doppler_that_it_is_given():
    grid = kronecker(symbols=[2])
    for doppler in (0.0, 0.005):
        error, reported = errors(grid, fading(grid, doppler=doppler), 0.01, doppler=doppler)
        assert max(abs(db(reported[..., o, :], error[..., o, :])) for o in (2, 13)) < 1


def test_correlated_antennas_are_exploited():
    grid = kronecker(192)
    h = fading(grid, 4, antennas=8)
    beam = h[:, :1] * np.exp(1j * np.arange(8))[:, None, None, None]
    assert db(errors(grid, beam, 0.3)[0], errors(grid, h, 0.3)[0]) < -2.5


@pytest.mark.parametrize("size", [48, 480])
def test_the_gap_at_dc_does_no_harm(size):
    gapped = kronecker(size + 12, num_guard_carriers=(5, 6), dc_null=True)
    found = [
        errors(g, fading(g, 3, doppler=0, timing=0.02), 1e-3) for g in (gapped, kronecker(size))
    ]
    assert db(found[0][0], found[1][0]) < 1


@pytest.mark.parametrize("size", [48, 432])
def test_combs_of_unequal_length(size):
    mask, pilots = np.zeros((5, 1, 14, size)), np.zeros((5, 1, 2, size), complex)
    mask[:, :, [2, 11]] = 1
    for k in range(5):
        pilots[k, ..., k::5] = 1j**k
    pattern = PilotPattern(mask, pilots.reshape(5, 1, -1))
    grid = ResourceGrid(14, size, 30e3, 5, pilot_pattern=pattern)
    error, reported = errors(grid, fading(grid, 4), 0.002)
    assert db(error, lmmse_error(min(size, 240), 5, (2, 11), 0.002)) < 1.2
    assert abs(db(reported, error)) < 1


@pytest.fixture(scope="module")
def small():
    """An interpolator, and least-squares estimates for two receivers."""
    grid = dmrs((0, 1, 4), blocks=2, length=2)[0]
    y = received(grid, fading(grid, 3, 4), np.array(0.05))[:, 0].reshape(3, 2, 2, 1, 1, -1)
    pilots, mask = (to_numpy(x) for x in (grid.pilot_pattern.pilots, grid.pilot_pattern.mask))
    return grid, y[..., mask[0, 0].ravel() > 0] * pilots.conj() / 2, 0.025


@pytest.mark.parametrize("mode", CASES)
def test_slots_are_independent_and_degenerate_ones_finite(small, mode):
    grid, ls, noise = small
    interpolator = AdaptiveInterpolator(grid.pilot_pattern)
    silent = ls[0] * np.array([1, 0, 1])[:, None, None]
    batch = np.stack([ls[0], ls[0] * 1e-6, ls[0] * 1e6, ls[1], silent, 0 * ls[0], ls[0] * np.nan])
    noises = noise * np.array([1, 1e-12, 1e12, 0, 0, 0, 1]).reshape(-1, 1, 1, 1, 1, 1)
    run = backend.compiled(lambda *x: interpolator(*x), mode)
    h, variance = map(to_numpy, run(tensor(batch), tensor(noises)))
    alone = [to_numpy(x)[0] for x in interpolator(ls[:1], noise)]
    assert h.shape == variance.shape == (7, 2, 2, 3, 1, 14, 24)
    for i, scale in enumerate([1, 1e-6, 1e6]):
        np.testing.assert_allclose(h[i] / scale, alone[0], atol=2e-3)
        np.testing.assert_allclose(variance[i] / scale**2, alone[1], rtol=0.02)
    assert np.isfinite(h[:6]).all() and np.isfinite(variance[:6]).all() and not h[5].any()
    assert np.isnan(h[6]).all()
    assert tuple(interpolator(ls[:0], noise)[0].shape) == (0, 2, 2, 3, 1, 14, 24)


@pytest.mark.parametrize("mode", CASES)
def test_gradients_match_finite_differences(small, mode):
    grid, ls, noise = small
    interpolator, rng = AdaptiveInterpolator(grid, precision="double"), np.random.default_rng(2)
    ls, step = ls * np.array([1, 1, 0]).reshape(3, 1, 1, 1, 1, 1), gaussian(rng, *ls.shape)
    step[2], weights = 0, tensor(rng.normal(size=(14, 24)), "double")

    def loss(h_hat, err_var):
        h, variance = interpolator(h_hat, err_var)
        with backend.scope():
            return keras.ops.sum((backend.split(h)[0] + 10 * variance) * weights)

    found = gradients(loss, [ls, np.array(noise)], mode=mode, precision="double")
    assert np.isfinite(found[0]).all()
    ends = [float(loss(ls + e * step, noise * (1 + 10 * e))) for e in (1e-6, -1e-6)]
    slope = (found[0].conj() * step).real.sum() + found[1] * 10 * noise
    assert slope == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-3)


@pytest.mark.tensorflow
def test_the_batch_size_may_be_unknown(small):
    import tensorflow as tf

    interpolator, ls = AdaptiveInterpolator(small[0]), tensor(small[1])
    spec = tf.TensorSpec((None, *ls.shape[1:]), ls.dtype)
    run = tf.function(lambda x: interpolator(x, 0.025)[0], input_signature=[spec])
    np.testing.assert_allclose(run(ls[:1]), run(ls)[:1], atol=1e-4)


def test_it_can_be_copied_after_a_call(small):
    interpolator = AdaptiveInterpolator(small[0])
    expected = to_numpy(interpolator(*small[1:])[0])
    for twin in (copy.deepcopy(interpolator), pickle.loads(pickle.dumps(interpolator))):
        np.testing.assert_array_equal(to_numpy(twin(*small[1:])[0]), expected)


def test_bad_arguments_are_refused(small):
    grid, ls, _ = small
    half = np.zeros((1, 1, 14, 24))
    half[..., 2, :12] = 1
    for pattern in (ResourceGrid(14, 24, 30e3), PilotPattern(half, np.ones((1, 1, 12), complex))):
        with pytest.raises(ValueError, match="pilots of one spacing across the band"):
            AdaptiveInterpolator(pattern)
    with pytest.raises(TypeError, match="pilot_pattern must be"):
        AdaptiveInterpolator("kronecker")
    with pytest.raises(ValueError, match="doppler must be"):
        AdaptiveInterpolator(grid, doppler=100)
    with pytest.raises(ValueError, match=r"h_hat must have shape.*\[3, 1, 96\]"):
        AdaptiveInterpolator(grid)(ls[..., 1:], 0.1)
    with pytest.raises(ValueError, match="err_var must broadcast"):
        AdaptiveInterpolator(grid)(ls, np.ones(5))
