"""The quick estimate, the noise and the tracking of one slot, against the truth."""

import numpy as np
import pytest
from support import gaussian, to_numpy
from test_interpolator import db, dmrs, fading, kronecker, received

from sionna_mbdf import ofdm
from sionna_mbdf.ofdm import noise, tracking
from sionna_mbdf.ofdm.slots import SlotModel


def quick_error(grid, h, no):
    y = received(grid, h, np.array(no))[:, 0]
    return abs(SlotModel(grid, 0.0, True).quick(y, None).h - h) ** 2


def test_the_quick_estimate_removes_what_leaks_through_the_cover_code():
    pair, alone = dmrs((0, 1))[0], dmrs((0,))[0]
    h = fading(pair, doppler=0) * np.array([1, 4])[:, None, None]
    error = quick_error(pair, h, 0.01)[:, :, 0]
    assert db(error, quick_error(alone, h[:, :, :1], 0.01)) < 6


def test_the_quick_estimate_follows_a_frequency_offset():
    grid = dmrs((0, 2))[0]
    plain, shifted = (quick_error(grid, fading(grid, offset=x), 0.01) for x in (0, 0.03))
    assert db(shifted, plain) < 1


def test_data_between_the_pilots_do_not_count_as_noise():
    grid = dmrs((0,), blocks=8, groups=1)[0]
    h = fading(grid, 4)
    is_data = to_numpy(grid.pilot_pattern.mask)[0, 0] == 0
    data = h[:, :, 0] * gaussian(np.random.default_rng(2), 4, 1, 14, 96) * is_data
    y = received(grid, h, np.array(0.01)) + data[:, None]
    covariance = to_numpy(ofdm.AdaptiveEstimator(grid)(y)[2])
    assert abs(db(covariance.diagonal(0, -2, -1).real, 0.01)) < 1


def test_a_tone_raises_the_covariance_and_the_variance_only_where_it_lies():
    grid = kronecker(96, 1)
    h = fading(grid, 8)
    y = received(grid, h, np.array(0.01))
    y[..., 41] += gaussian(np.random.default_rng(2), *y.shape[:-1])
    h_hat, variance, covariance = map(to_numpy, ofdm.AdaptiveEstimator(grid)(y))
    power = covariance.diagonal(0, -2, -1).real.mean((0, 1, 2, 4))
    assert abs(db(power[41], 1)) < 3 and db(power[[40, 42, 43]], 0.01) < 5
    assert db(variance[..., 41], variance[..., 70]) > 3
    assert db(variance[..., 41], abs(h_hat[:, 0, :, :, 0] - h)[..., 41] ** 2) > -1


def test_a_large_batch_gives_each_slot_what_it_gets_alone():
    grid = kronecker(192)
    y = received(grid, fading(grid, 13), np.array(0.01))
    y[5, ..., 64] += 3  # only this slot needs the local model
    no, estimator = np.linspace(0.005, 0.02, 13), ofdm.AdaptiveEstimator(grid)
    together = [to_numpy(x) for x in estimator(y, no)]
    for i in (0, 5, 6, 12):
        for whole, alone in zip(together, estimator(y[i : i + 1], no[i : i + 1]), strict=True):
            np.testing.assert_allclose(whole[i], to_numpy(alone)[0], rtol=1e-5, atol=1e-8)


def test_known_symbols_give_the_frequency_offset_behind_a_single_pilot_symbol():
    grid, rng = kronecker(48, symbols=[2]), np.random.default_rng(2)
    model, h = SlotModel(grid, 0.0, False), fading(grid, 4, doppler=0, offset=0.005)
    x = np.exp(2j * np.pi * rng.random((4, 2, 14, 48))) * model.is_data + model.pilots
    y = (h * x[:, None]).sum(2) + 0.1 * gaussian(rng, 4, 4, 14, 48)
    first, error, learned = model.robust(y, None)
    track = tracking.start(first, error, learned, model.times)
    for _ in range(4):
        track = tracking.step(y, first, track, x, np.zeros(x.shape), model)
    turn = 2 * np.pi * 0.005 * 11  # from the pilots to the last symbol
    assert track.offset == pytest.approx(np.tile([turn, -turn], (4, 1)), rel=0.15)
    assert db(abs(track.h - h) ** 2, 0.01) < -3 and abs(db(noise.variances(track.noise), 0.01)) < 1
