"""Kernels on machines and threads other than the one that runs the tests."""

import re
import threading

import numpy as np
import pytest
from kinds import KINDS, detector
from llvmlite import binding as llvm
from numpy.testing import assert_allclose
from support import default_engine, draw, runner

from sionna_mbdf.engines import simd
from sionna_mbdf.engines.simd import compiler, kernels, target, threads

# What the C library of each system has.
PROVIDED = {"memset", "memcpy", "memmove", "bzero", "__chkstk"}


@simd.kernel
def mixed(x, out):
    """Each function that has a routine of its own on some CPU."""
    for task in simd.tasks(simd.blocks(x.shape[0])):
        rows = simd.lane_rows(task, x.shape[0])
        out[rows] = simd.exp(x[rows]) * simd.log(abs(x[rows])) + simd.sqrt(x[rows])


class Written(Exception):
    """The text of a kernel."""


def text_of(call, monkeypatch):
    """The first kernel of `call`, written anew and not run."""

    def stop(text, title, briefly):
        raise Written(text)

    with monkeypatch.context() as patch, pytest.raises(Written) as caught:
        patch.setattr(compiler, "load", stop)
        patch.setattr(kernels, "_flatten", unseen(kernels._flatten))
        call()
    return caught.value.args[0]


def unseen(flatten):
    return lambda *args: (flatten(*args), "elsewhere")


def backward():
    x, out = np.ones((2, 9))
    simd.gradient_of(mixed)([x], [out], [np.empty(9)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("triple", "cpu"),
    [
        ("aarch64-unknown-linux-gnu", "neoverse-n1"),
        ("arm64-apple-darwin", "apple-m1"),
        ("x86_64-pc-windows-msvc-elf", "haswell"),
    ],
)
def test_kernels_compile_for_other_machines(triple, cpu, monkeypatch):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    for name, value in {
        "TRIPLE": triple,
        "CPU": cpu,
        "FEATURES": "",
        "X86": "x86" in triple,
    }.items():
        monkeypatch.setattr(target, name, value)
    monkeypatch.setattr(llvm.TargetMachine, "emit_object", llvm.TargetMachine.emit_assembly)
    names = ["detector", "ldpc", "decoder"] if "linux" in triple else ["detector"]
    calls = [lambda k=KINDS[x]: k.build(1.0)(*k.inputs) for x in names]
    for call in (*calls, backward):
        code = compiler._compile(text_of(call, monkeypatch), briefly=call is backward)
        assert ("vmulp" if target.X86 else "fmul") in code
        called = re.findall(r"^\s+(?:bl|callq)\s+(\w+)|movabsq\s+\$([a-z_]\w+)", code, re.MULTILINE)
        names = {a or b for a, b in called}
        assert {x.removeprefix("_") if "apple" in triple else x for x in names} <= PROVIDED


@pytest.mark.parametrize(("name", "value"), [("CPU", "generic"), ("FEATURES", "")])
def test_machines_that_share_a_cache_keep_their_code_apart(name, value, tmp_path, monkeypatch):
    if getattr(target, name) == value:
        pytest.skip("this machine is the other one")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    text = text_of(lambda: mixed(*np.ones((2, 9))), monkeypatch)
    for _ in range(2):
        compiler.load(text, "mixed", briefly=False)
    monkeypatch.setattr(target, name, value)
    compiler.load(text, "mixed", briefly=False)
    assert len(list(tmp_path.rglob("*.bin"))) == 2


@pytest.mark.parametrize("stop", [None, lambda: None], ids=["caller works", "caller waits"])
def test_the_failure_of_a_helper_thread_is_raised(stop):
    caller, started = threading.current_thread(), threading.Event()

    def job():
        if threading.current_thread() is not caller:
            started.set()
            raise MemoryError("in a helper")
        assert started.wait(60)

    with pytest.raises(MemoryError, match="in a helper"):
        threads.together(job, 2, stop)


@pytest.mark.parametrize("engine", ["native", "tensor"])
@pytest.mark.parametrize("coupling", [0.8, 0.8j])
def test_noise_is_whitened_whatever_the_phase_of_its_correlation(coupling, engine):
    y, h, s = draw(20, 2, 2, 2, snr_db=5).inputs
    s = s + s[0, 0, 0] * np.array([[0, coupling], [np.conj(coupling), 0]])
    whitener, run = np.linalg.inv(np.linalg.cholesky(s[0])), runner(detector(1.0))
    with default_engine(engine):
        expected = run(y @ whitener.T, whitener @ h, np.tile(np.eye(2), (20, 1, 1)))
        assert_allclose(run(y, h, s), expected, atol=2e-3)
