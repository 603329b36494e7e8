"""The SIMD toolkit: its functions against NumPy, its threads, and its cache."""

import multiprocessing
import os
import platform
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import draw

from sionna_mbdf.engines import simd
from sionna_mbdf.mbdf.native import vectors
from sionna_mbdf.mbdf.native.detection import Options
from sionna_mbdf.mbdf.native.weights import Weights
from sionna_mbdf.mbdf.plan import Format, Geometry, Plan, Search

PLAN = Plan(
    Search(9, 1, None, False), Geometry("qam", 4), Format(True, True, False, True, 30.0, "float32")
)
INPUTS = [x.astype(np.complex64) for x in draw(3001).inputs]


def detect(num_threads, inputs=INPUTS):
    out, weights = np.empty((len(inputs[0]), 4, 4), np.float32), Weights(np.zeros(4))
    vectors.detect(Options(PLAN, weights, np.int64(4)), [*inputs, None, None], out, num_threads)
    return out


@simd.kernel
def apply(function, x, out):
    for task in simd.tasks(simd.blocks(x.shape[0])):
        rows = simd.lane_rows(task, x.shape[0])
        out[rows] = function(x[rows])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_exp_and_log_have_nearly_full_precision(dtype):
    info = np.finfo(dtype)
    x = np.append(np.linspace(-1, 1, 20001) * (np.log(info.max) - 3), np.nan).astype(dtype)
    out, powers = np.empty_like(x), np.exp(x)
    apply(simd.exp, x, out)
    assert_allclose(out, powers, rtol=4 * info.eps)
    apply(simd.log, powers, out)
    assert_allclose(out, np.log(powers), rtol=4 * info.eps, atol=info.eps)


def test_bounds_checks_raise(monkeypatch):
    @simd.kernel
    def overrun(x):
        x[x.shape[0]] = 1.0

    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")
    memory = np.zeros(4)
    with pytest.raises(IndexError, match="overrun"):
        overrun(memory[:3])
    assert not memory.any()


def test_a_kernel_leaves_the_callers_denormals_alone():
    detect(1)
    assert np.float32(1e-38) * np.float32(0.25) > 0


def test_output_is_the_same_for_any_number_of_threads_and_callers():
    expected = detect(1)
    with ThreadPoolExecutor(4) as callers:
        for found in callers.map(detect, [1, 2, 3, 7] * 3):
            assert_array_equal(found, expected)


def test_a_vector_does_not_depend_on_its_neighbours():
    y, h, s = INPUTS
    coloured = s.copy()
    coloured[::3, 0, 1] = coloured[::3, 1, 0] = 0.01
    assert_array_equal(detect(2, [y, h, coloured])[1::3], detect(2)[1::3])
    assert_array_equal(detect(1, [x[5:6] for x in INPUTS]), detect(2)[5:6])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_detects():
    expected = detect(2)
    with (
        warnings.catch_warnings(action="ignore"),
        multiprocessing.get_context("fork").Pool(1) as pool,
    ):
        assert_array_equal(pool.apply_async(detect, [2]).get(300), expected)


SCRIPT = """
import sys
import numpy as np
from sionna_mbdf.mbdf.native import vectors
from sionna_mbdf.mbdf.native.detection import Options
from sionna_mbdf.mbdf.native.weights import Weights
from sionna_mbdf.mbdf.plan import *

size = int(sys.argv[1])
plan = Plan(Search(4, 1, None, False), Geometry("qam", 2), Format(True, True, False, True, 30.0, "float32"))
h, out = np.eye(size, dtype=np.complex64), np.empty((size, 2), np.float32)
options = Options(plan, Weights(np.zeros(1)), np.int64(1))
vectors.detect(options, [h[0] * 0 + 1 - 1j, h, h, None, None], out, 1)
print(*out.ravel()[-2:])
"""  # noqa: E501


def in_new_process(size=1, **variables):
    """Whether it had to compile. With one stream the LLRs are ∓2√2, in closed form."""
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, str(size)], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    llrs = np.array(done.stdout.split(), float)
    assert_array_equal(np.sign(llrs), [-1, 1])
    if size == 1:
        assert_allclose(abs(llrs), 8**0.5, rtol=1e-5)
    return "compiling" in done.stderr


def test_a_cold_a_warm_and_a_damaged_cache(tmp_path):
    assert in_new_process(NUMBA_CACHE_DIR=tmp_path)
    assert not in_new_process(size=3, NUMBA_CACHE_DIR=tmp_path)
    (file,) = tmp_path.rglob("*.bin")
    content = file.read_bytes()
    file.write_bytes(content[:200] + bytes(len(content) - 200))
    assert in_new_process(NUMBA_CACHE_DIR=tmp_path)
    assert file.read_bytes() != content[:200] + bytes(len(content) - 200)


def test_a_cache_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    assert in_new_process(NUMBA_CACHE_DIR=tmp_path / "file" / "below")


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the oldest x86-64")
def test_a_cpu_without_avx():
    in_new_process(NUMBA_CPU_NAME="generic")


FORKED = """
import os, signal, threading, torch
from sionna_mbdf.engines.simd import threads
torch.set_num_threads(2)
names = []
threads.together(lambda: names.append(threading.current_thread().name), 2, None)
assert len(set(names)) == 2 and "sionna-mbdf" not in names, names
if os.fork() == 0:
    signal.alarm(20)
    threads.together(lambda: None, 2, None)
    os._exit(int(torch.ones(10**6).exp().log().sum().round()) != 10**6)
assert os.wait()[1] == 0
"""


@pytest.mark.torch
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and OpenMP")
def test_kernels_borrow_the_threads_of_pytorch_and_leave_them_fit_for_a_fork():
    done = subprocess.run([sys.executable, "-c", FORKED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
