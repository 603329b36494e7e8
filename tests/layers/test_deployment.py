"""Every kind of layer in threads, under XLA at an unknown batch size, and exported."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from kinds import KINDS, trained
from numpy.testing import assert_allclose, assert_array_equal
from support import MODES, runner, tensor, to_numpy

from sionna_mbdf import backend
from sionna_mbdf.native.simd import threads

# isort: split
import keras


def flat(output):
    return np.concatenate([to_numpy(x).ravel() for x in keras.tree.flatten(output)])


def traced(name, **options):
    """The layer, and a function of it for any batch size."""
    import tensorflow as tf

    layer = trained(name)
    specs = [tf.TensorSpec((None, *x.shape[1:]), x.dtype) for x in KINDS[name].inputs]
    return layer, tf.function(lambda *x: layer(*x), input_signature=specs, **options)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.slow
def test_one_layer_serves_several_threads(name):
    layer, (first, *rest) = trained(name), KINDS[name].inputs

    def run(step):
        return flat(layer(first * (1 + step / 8), *rest))

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(run, range(6)))
    assert_array_equal(found, list(map(run, range(6))))


@pytest.mark.tensorflow
@pytest.mark.parametrize("name", KINDS)
@pytest.mark.slow
def test_an_unknown_batch_size_under_xla(name):
    layer, function = traced(name, jit_compile=True)
    # Sionna's RandomInterleaver draws another permutation under XLA.
    known = backend.compiled(lambda *x: layer(*x), "xla" if name == "iterative_conv" else "eager")
    for size in (1, 3):
        inputs = [tensor(x[:size]) for x in KINDS[name].inputs]
        assert_allclose(flat(function(*inputs)), flat(known(*inputs)), atol=1e-3)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", ["detector", "adaptive"])
def test_a_kernel_that_fails_raises_and_the_layer_goes_on(name, mode, monkeypatch):
    def fail(job, num_threads):
        raise MemoryError("no room for the scratch")

    run, inputs = runner(trained(name), mode), KINDS[name].inputs
    expected = run(*inputs)
    with monkeypatch.context() as patch:
        patch.setattr(threads, "together", fail)
        with pytest.raises(Exception, match="no room for the scratch"):
            run(*inputs)
    assert_array_equal(run(*inputs), expected)


SERVE = """
import sys
sys.modules.update(sionna_mbdf=None, sionna=None, numba=None, llvmlite=None)
import numpy as np, tensorflow as tf
model = tf.saved_model.load(".")
for name in sys.argv[1:]:
    output = getattr(model, name)(*np.load(f"{name}.npz").values())
    np.save(name, np.concatenate([np.ravel(x) for x in tf.nest.flatten(output)]))
"""


@pytest.mark.tensorflow
@pytest.mark.slow
def test_a_saved_model_runs_without_this_package(tmp_path):
    import tensorflow as tf

    module, expected = tf.Module(), {}
    module.values = []
    for name in ("detector", "ofdm_prior", "iterative_conv", "adaptive"):
        layer, function = traced(name)
        expected[name] = flat(function(*KINDS[name].inputs))
        setattr(module, name, function)
        module.values += [weight.value for weight in layer.weights]
        np.savez(tmp_path / name, *KINDS[name].inputs)
    tf.saved_model.save(module, tmp_path)
    command = [sys.executable, "-c", SERVE, *expected]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for name, output in expected.items():
        assert_allclose(np.load(tmp_path / f"{name}.npy"), output, atol=1e-3)
