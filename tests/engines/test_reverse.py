"""Gradients that the toolkit derives from a trace, against closed forms and finite differences."""

import os
import signal
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import power

from sionna_mbdf.engines import simd
from sionna_mbdf.engines.simd import kernels


def backward(function, inputs, upstream):
    gradients = [np.full_like(x, np.nan) if x.dtype.kind in "fc" else None for x in inputs]
    simd.gradient_of(function)(inputs, [upstream], gradients)
    return gradients


@simd.kernel
def tangle(x, w, index, out):
    """Overwrites, gathers, scatters, branches and loops of every kind, on every rule."""
    size = x.shape[1]
    for task in simd.tasks(simd.blocks(x.shape[0])):
        rows = simd.lane_rows(task, x.shape[0])
        z = simd.tabulate(size, lambda i, rows=rows: x[rows, i] * w[i])
        gain = simd.var(1.0, "float64")
        for j in simd.loop(1, size, 2):
            old, other = z[j], index[rows, j]
            z[j] = z[j - 1] * z[other].conj() * gain
            z[other] += old * simd.exp(-abs(old.re))
            gain *= simd.sqrt(1.0 + z[j].abs2()) / (2.0 + simd.log(1.0 + old.abs2()))
            with simd.when(j > 1):
                gain -= simd.maximum(z[0].im, w[0]) * 0.1
        for j in simd.loop(3):
            z[j] = simd.where(gain > 0.3, z[j + 1] * gain, z[j] * z[j])
        out[rows] = z


def tangled_inputs(count=21):
    rng = np.random.default_rng(1)
    x, upstream = 0.7 * rng.normal(size=(2, count, 12)).view(complex)
    return [x, rng.normal(size=6), rng.integers(6, size=(count, 6)).astype(np.int32)], upstream


@pytest.mark.parametrize("checked", ["0", "1"])
def test_the_gradient_matches_finite_differences(monkeypatch, checked):
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", checked)
    inputs, upstream = tangled_inputs()

    def loss(i, change):
        out = np.empty_like(upstream)
        tangle(*inputs[:i], inputs[i] + change, *inputs[i + 1 :], out)
        return np.vdot(upstream, out).real

    for i, gradient in enumerate(backward(tangle, inputs, upstream)[:2]):
        for seed in range(3):
            way = np.random.default_rng(seed).normal(size=gradient.view(float).shape)
            way = way.view(gradient.dtype)
            slope = (loss(i, 1e-7 * way) - loss(i, -1e-7 * way)) / 2e-7
            assert_allclose(np.vdot(gradient, way).real, slope, rtol=1e-5)


def test_sums_over_tasks_do_not_depend_on_the_threads():
    inputs, upstream = tangled_inputs(5003)
    runs = [
        backward(lambda *x, n=n: tangle(*x, num_threads=n), inputs, upstream) for n in (1, 2, 5, 2)
    ]
    for found in runs[1:]:
        assert_array_equal(found[0], runs[0][0])
        assert_array_equal(found[1], runs[0][1])


@pytest.mark.parametrize("is_exclusive", [False, True])
def test_the_stack_grows_to_a_long_recursion_and_never_overruns(monkeypatch, is_exclusive):
    x, count = 1 + 1e-6 * np.arange(40), np.int64(100_000 * (1 + 4 * is_exclusive))

    def function(x, out):
        power(simd.exclusive(x, is_exclusive), count, out)

    assert_allclose(backward(function, [x], np.ones(40))[0], count * x ** (count - 1), rtol=1e-8)
    monkeypatch.setattr(kernels, "_LARGEST_STACK", 1)
    count = np.int64(10**7)
    with pytest.raises(MemoryError, match="power"):
        backward(function, [x * 0], np.ones(40))


def test_tasks_that_were_done_before_the_stack_grew_count_once():
    @simd.kernel
    def powers(x, counts, out):
        for task in simd.tasks(counts.shape[0]):
            rows = simd.lane_rows(task, x.shape[0])
            base, result = x[rows], simd.var(1.0, "float64")
            for _ in simd.loop(counts[task]):
                result *= base
            out[rows] = result

    x, counts = np.ones(3 * simd.WIDTH), np.array([2, 200_000, 3])
    found = backward(lambda x, out: powers(simd.exclusive(x), counts, out), [x], np.ones_like(x))
    assert_array_equal(found[0], counts.repeat(simd.WIDTH))


def test_an_input_that_tasks_share_is_summed_alike_on_any_threads():
    @simd.kernel
    def scaled(factor, x, out):
        for task in simd.tasks(simd.blocks(x.shape[0])):
            rows = simd.lane_rows(task, x.shape[0])
            out[rows] = x[rows] * factor[0]

    def gradient(num_threads, shared):
        def function(factor, x, out):
            scaled(shared(factor), x, out, num_threads=num_threads)

        return backward(function, [np.ones(1), x], np.ones_like(x))[0]

    x = np.random.default_rng(0).normal(size=100_000)
    expected = gradient(1, lambda factor: factor)
    assert_allclose(expected, x.sum())
    for num_threads in (1, 4):
        found = gradient(num_threads, lambda factor: simd.exclusive(factor, False))
        assert_array_equal(found, expected)


def test_windows_of_a_row():
    @simd.kernel
    def products(x, out):
        for _ in simd.tasks(1):
            own = simd.scratch(x.shape, "float64", lanes=False)
            own[()] = x
            own.windows()[1] = own.windows()[0] * x.windows()[1]
            out[()] = own

    x, upstream = np.random.default_rng(2).normal(size=(2, simd.WIDTH + 1))
    expected = np.append(upstream[1:] * x[1:], 0) + upstream * np.append(1, x[:-1])
    assert_allclose(backward(products, [x], upstream)[0], expected)


def test_a_gradient_is_never_lost_in_silence():
    x = np.ones(3)
    with pytest.raises(TypeError, match="lose"):
        backward(lambda x, out: power(np.sqrt(x), np.int64(1), out), [x], x)
    with pytest.raises(TypeError, match="views only"):
        backward(lambda x, out: power(x[[2, 1, 0]], np.int64(1), out), [x], x)


@pytest.mark.skipif(os.name != "posix", reason="sends itself a signal")
@pytest.mark.parametrize("num_threads", [1, 2])
def test_ctrl_c_ends_a_long_call_before_its_tasks_are_done(num_threads):
    x, out, done = np.ones(2**18), np.zeros(2**18), threading.Event()

    def press():
        while not (out.any() or done.wait(0.001)):
            pass
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=press).start()
    with pytest.raises(KeyboardInterrupt):
        power(x, np.int64(10**6), out, num_threads=num_threads)
    done.set()
    assert 0 < out.mean() < 0.5


@pytest.mark.parametrize("count", [1, 3, simd.WIDTH // 2, simd.WIDTH // 2 + 1, 40])
@pytest.mark.parametrize("is_static", [False, True])
def test_a_pick_among_few_or_many_entries_is_a_gather(count, is_static):
    @simd.kernel
    def picked(x, index, out):
        for task in simd.tasks(simd.blocks(x.shape[0])):
            rows, table = simd.lane_rows(task, x.shape[0]), simd.scratch(x.shape[1:], "float64")
            table[()] = x[rows]
            size = count if is_static else x.shape[1] - 2
            out[rows] = simd.pick(table, index[rows], size, start=2, at=(1,))

    rng = np.random.default_rng(count)
    x, index = rng.normal(size=(37, count + 2, 2)), rng.integers(count, size=37, dtype=np.int32)
    out, upstream, expected = np.empty(37), rng.normal(size=37), np.zeros_like(x)
    place = np.arange(37), 2 + index, 1
    expected[place] = upstream
    picked(x, index, out)
    assert_array_equal(out, x[place])
    assert_array_equal(backward(picked, [x, index], upstream)[0], expected)
