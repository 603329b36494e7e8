"""The gradient of the noise covariance is Hermitian, so that a step keeps `s` a covariance."""

import keras
import numpy as np
import pytest
from support import draw, gaussian, gradients, runner

from sionna_mbdf import MBDFDetector, PublishedMBDFDetector, baselines

DETECTORS = [
    *((kind, {"engine": "native"}) for kind in (MBDFDetector, PublishedMBDFDetector)),
    *((kind, {"engine": "tensor"}) for kind in (MBDFDetector, PublishedMBDFDetector)),
    (baselines.SICDetector, {}),
    (baselines.PDADetector, {}),
]


@pytest.mark.parametrize("colored", [False, True])
@pytest.mark.parametrize(("kind", "options"), DETECTORS)
def test_it_is_hermitian_and_matches_finite_differences(kind, options, colored):
    rng, (y, h, s) = np.random.default_rng(1), draw(4, 3, 2, 2, snr_db=3).inputs
    a, b = gaussian(rng, 2, 4, 3, 3)
    s, direction = s + colored * 0.2 * a @ a.conj().swapaxes(1, 2), b + b.conj().swapaxes(1, 2)
    detector = kind("bit", "app", 2, "qam", 2, precision="double", **options)
    *_, found = gradients(lambda *x: keras.ops.sum(detector(*x)), [y, h, s], precision="double")
    np.testing.assert_allclose(found, found.conj().swapaxes(1, 2), atol=1e-9)
    run, step = runner(detector, precision="double"), 1e-6
    ahead, behind = (run(y, h, s + sign * step * direction).sum() for sign in (1, -1))
    assert np.vdot(found, direction).real == pytest.approx((ahead - behind) / (2 * step), rel=1e-4)
