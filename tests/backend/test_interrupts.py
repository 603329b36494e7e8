"""Ctrl-C during a long kernel, in each mode."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import MODES, power, runner

from sionna_mbdf import backend

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends itself a signal")
SIZE = 2**14
X = np.ones(SIZE)


class Pressed:
    """Ones, slowly. Ctrl-C comes soon after the first; `shares` are those that were written."""

    def __init__(self, count=10**7):
        self.count, self.shares, self._once = count, [], threading.Lock()

    def press(self, out):
        while not out.any():
            time.sleep(0.001)
        time.sleep(0.03)
        os.kill(os.getpid(), signal.SIGINT)

    def native_fn(self, x, out):
        own = np.zeros(SIZE)
        if self._once.acquire(blocking=False):
            threading.Thread(target=self.press, args=[own], daemon=True).start()
        try:
            power(x, np.int64(self.count), own)
        finally:
            out[...] = own
            self.shares.append(own.mean())

    def __call__(self, x):
        return backend.on_host(self.native_fn, [x], [((SIZE,), "float64")])[0]


@pytest.mark.tensorflow
def test_it_ends_the_kernel_of_an_eager_step_and_leaves_the_weights():
    import tensorflow as tf

    job, weights = Pressed(), tf.Variable(X)

    def step():
        return weights.assign_add(job(weights * 1) + job(-weights))

    with pytest.raises(KeyboardInterrupt):
        step()
    assert 0 < max(job.shares) < 0.5
    assert_array_equal(weights, X)
    job.count = 2
    assert_array_equal(step(), 3 * X)


@pytest.mark.tensorflow
@pytest.mark.parametrize("mode", ["graph", "xla"])
def test_it_is_raised_by_the_end_of_a_graph_whose_step_is_whole_or_not_taken(mode):
    import tensorflow as tf

    job, weights = Pressed(400_000), tf.Variable(X)
    step = backend.compiled(lambda: weights.assign_add(job(weights * 1)), mode)
    with pytest.raises(KeyboardInterrupt):
        step()
    (before,) = set(weights.numpy())
    assert before in (1, 2)
    job.count = 0
    assert_array_equal(step(), before + 1)


@pytest.mark.tensorflow
@pytest.mark.parametrize("mode", MODES)
def test_a_handler_of_the_users_lets_the_kernel_finish(mode):
    heard, job = [], Pressed(400_000)
    signal.signal(signal.SIGINT, lambda *_: heard.append(True))
    try:
        assert_array_equal(runner(job, mode)(X), X)
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    assert heard == [True]


@pytest.mark.tensorflow
def test_it_is_for_the_main_thread_and_not_for_the_graph_of_another():
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(runner(Pressed(400_000), "graph"), X)
        with pytest.raises(KeyboardInterrupt):
            time.sleep(60)
        assert_array_equal(result.result(), X)
