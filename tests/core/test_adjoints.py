"""The gradients that are written by hand for XLA, against finite differences of NumPy."""

import numpy as np
import pytest
from keras import ops
from numpy.testing import assert_allclose
from support import MODES, gaussian, gradients, tensor

from sionna_mbdf import backend
from sionna_mbdf.core import lanes, linear
from sionna_mbdf.core.pair import Pair

pytestmark = pytest.mark.tensorflow

LANES = 2, 5


def check(function, reference, inputs):
    """Compare along a random direction of each input, for a random weighting of the outputs."""
    rng = np.random.default_rng(1)
    weights = [rng.normal(size=x.shape) for x in reference(*inputs)]

    def loss(*tensors):
        pairs = zip(function(*tensors), weights, strict=True)
        return sum(ops.sum(x * tensor(w, "double")) for x, w in pairs)

    def expected(i, change):
        moved = [x + change if j == i else x for j, x in enumerate(inputs)]
        return sum(np.sum(x * w) for x, w in zip(reference(*moved), weights, strict=True))

    for i, found in enumerate(gradients(loss, inputs, mode=MODES[-1], precision="double")):
        shape = inputs[i].shape
        way = gaussian(rng, *shape) if np.iscomplexobj(inputs[i]) else rng.normal(size=shape)
        slope = (expected(i, 1e-6 * way) - expected(i, -1e-6 * way)) / 2e-6
        assert found.shape == shape
        assert_allclose(np.vdot(found, way).real, slope, rtol=1e-6)


@pytest.mark.parametrize(
    ("channel_lanes", "prior_lanes", "whole"),
    [(LANES, LANES, True), ((1, 5), LANES, False), ((1, 5), (1, 1), True)],
)
def test_the_linear_estimate(channel_lanes, prior_lanes, whole):
    rng = np.random.default_rng(0)
    y, h = gaussian(rng, 4, *LANES), gaussian(rng, 4, 3, *channel_lanes)
    prior = [rng.uniform(0.2, 1, (3, *prior_lanes))]
    prior += [gaussian(rng, 3, *LANES)] if prior_lanes == LANES else []

    def function(y, h, variance, mean=None):
        known = linear.statistics(linear.Whitened(Pair.of(y), Pair.of(h)))
        belief = linear.Gaussian(None if mean is None else Pair.of(mean), variance)
        _, shift, a, error = linear.posterior(known, belief, whole)
        return [shift.re, shift.im, error] + ([a.re, a.im] if whole else [])

    def reference(y, h, variance, mean=None):
        matrix = np.einsum("mj...,mk...->...jk", h.conj(), h)
        a = np.linalg.inv(matrix + np.einsum("jk,k...->...jk", np.eye(3), 1 / variance))
        rest = y if mean is None else y - np.einsum("mk...,k...->m...", h, mean)
        shift = np.einsum("...jk,mk...,m...->j...", a, h.conj(), rest)
        a = np.moveaxis(a, (-2, -1), (0, 1))
        error = np.einsum("kk...->k...", a).real
        return [shift.real, shift.imag, error] + ([a.real, a.imag] if whole else [])

    check(function, reference, [y, h, *prior])


@pytest.mark.parametrize(
    "shape", [(5, 3, *LANES), (4, 1, 1, 5), (3, 2, 1, 1, 1), (2, 1, *LANES), (1, 3, *LANES)]
)
def test_picking_rows_that_broadcast(shape):
    rng = np.random.default_rng(0)
    index = rng.integers(shape[0], size=(3, *LANES))
    check(
        lambda x: [lanes.pick(x, backend.convert(index, "int32"))],
        lambda x: [sum(row * (index == i) for i, row in enumerate(x))],
        [rng.normal(size=shape)],
    )


def test_arithmetic_with_an_operand_that_lacks_the_first_axis():
    def function(a, b, c):
        a, b = Pair.of(a), Pair.of(b)
        z = (b - a * b).times_conj(b) * c + b
        return [z.re, z.im]

    def reference(a, b, c):
        z = (b - a * b) * b.conj() * c + b
        return [z.real, z.imag]

    rng = np.random.default_rng(0)
    inputs = [gaussian(rng, 4, 3, *LANES), gaussian(rng, 3, 1, 5), rng.normal(size=(1, *LANES))]
    check(function, reference, inputs)
