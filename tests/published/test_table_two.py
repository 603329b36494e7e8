"""The best reading under Table II, against its equations in NumPy."""

import numpy as np
import pytest
from reference.rls_reference import LeastSquares, packet
from support import labels, to_numpy

from sionna_mbdf import AdaptiveMBDFDetector

ORDERS, BETA, FORGETTING = np.array([[0, 1, 2], [2, 1, 0]]), np.array([0.65, 0.4]), 0.95


def scaled_rule(y, pilots, points):
    """Hard bits: fᶜ alternates once per slot, f = β·fᶜ, and the summed IMMSE picks a branch."""
    eye, position = np.eye(3), np.argsort(ORDERS, axis=1)
    free = position[:, :, None] > position[:, None, :]
    fit, conventional, rows = LeastSquares(y.shape[1], 3, FORGETTING), np.zeros(free.shape), []
    for t, r in enumerate(y):
        start = 1e-8 * np.mean(abs(y[0]) ** 2) * FORGETTING**t * np.eye(len(r))
        linear = np.linalg.solve(fit.yy + start, fit.yx).T
        conventional = free * ((eye + conventional) @ linear @ fit.h.conj())
        if t < len(pilots):
            fit.add(r, pilots[t])
            continue
        f = BETA[:, None, None] * conventional
        w = (eye + f) @ linear
        gain, z = np.einsum("ljj->lj", w @ fit.h.conj()).real, w.conj() @ r
        index = np.zeros(z.shape, int)
        for branch, order in enumerate(ORDERS):
            for j in order:
                z[branch, j] -= f[branch, j].conj() @ points[index[branch]]
                index[branch, j] = abs(z[branch, j] / gain[branch, j] - points).argmin()
        rows.append(index[np.sum(abs(points[index] - z) ** 2, axis=1).argmin()])
        fit.add(r, points[rows[-1]])
    return labels(4)[np.array(rows)]


def adaptive(**options):
    options |= {"ordering": ORDERS, "num_branches": 2, "forgetting_factor": FORGETTING}
    return AdaptiveMBDFDetector(
        "bit", "app", 3, "qam", 4, precision="double", rule="published", **options
    )


def test_scaled_rule_with_the_summed_immse():
    link = packet(12, 14, 8, antennas=4, streams=3)
    detector = adaptive(hard_out=True, beta=BETA, filter_rule="scaled", selection="summed_immse")
    expected = [scaled_rule(*inputs, link.points) for inputs in zip(*link.inputs, strict=True)]
    np.testing.assert_array_equal(to_numpy(detector(*link.inputs)), expected)
    assert np.any(expected != link.bits)


@pytest.mark.parametrize("beta", [0.0, 1.0])
@pytest.mark.slow
def test_a_prior_of_zeros_leaves_the_scaled_rule_linear(beta):
    link = packet(2, 10, 8, antennas=4, streams=3)
    blank = adaptive(beta=beta, filter_rule="scaled")(*link.inputs, np.zeros(link.bits.shape))
    linear = adaptive(beta=0.0)(*link.inputs)
    np.testing.assert_allclose(to_numpy(blank), to_numpy(linear), rtol=1e-3, atol=1e-3)
