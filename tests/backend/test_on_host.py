"""`backend.on_host` with a function whose values and derivatives are known in closed form."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import MODES, gaussian, gradients, runner, tensor, to_numpy

from sionna_mbdf import backend

# isort: split
from keras import ops

RNG = np.random.default_rng(0)
Z, W = gaussian(RNG, 5, 3), RNG.normal(size=3)


class Power:
    """(z, w) -> w²·|z|², with a record of what has run."""

    def __init__(self):
        self.fills = self.twins = 0

    def fill(self, z, w, power, count):
        assert all(x.flags.c_contiguous for x in (z, w, power, count))
        self.fills += 1
        power[...], count[...] = w**2 * abs(z) ** 2, len(z)

    def twin(self, z, w):
        self.twins += 1
        re, im = backend.split(z)
        return [w * w * (re * re + im * im), ops.convert_to_tensor(ops.shape(z)[0], "int32")]

    def both(self, z, w):
        outputs = [(ops.shape(z), backend.dtype_of(w)), ((), "int32")]
        return backend.on_host(self.fill, [z, w], outputs, self.twin)

    def __call__(self, z, w):
        return self.both(z, w)[0]

    def loss(self, z, w):
        return ops.sum(self(z, w))


def expected(z=Z, w=W):
    return w**2 * abs(z) ** 2


SLOPES = [2 * W**2 * Z, 2 * W * (abs(Z) ** 2).sum(0)]


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("mode", MODES)
def test_values_come_from_the_host_alone(mode, precision):
    power = Power()
    found, count = backend.compiled(power.both, mode)(tensor(Z, precision), tensor(W, precision))
    assert_allclose(to_numpy(found), expected(), rtol=1e-5 if precision == "single" else 1e-13)
    assert (int(count), power.fills, power.twins) == (5, 1, 0)


@pytest.mark.parametrize("mode", MODES)
def test_transposed_inputs_and_outputs(mode):
    power = Power()
    run = runner(lambda z, w: ops.transpose(power(ops.transpose(z), w)), mode)
    assert_allclose(run(Z.T, W), expected().T, rtol=1e-5)


@pytest.mark.parametrize("mode", MODES)
def test_gradients_come_from_the_twin(mode):
    for found, slope in zip(gradients(Power().loss, [Z, W], mode=mode), SLOPES, strict=True):
        assert_allclose(found, slope, rtol=1e-5)


@pytest.mark.parametrize("mode", MODES)
def test_an_empty_batch(mode):
    assert runner(Power(), mode)(Z[:0], W).shape == (0, 3)


@pytest.mark.parametrize("mode", MODES)
def test_an_error_on_the_host_is_raised(mode):
    def fill(x, out):
        raise ZeroDivisionError("β went wrong")

    run = runner(lambda x: backend.on_host(fill, [x], [((3,), "float32")])[0], mode)
    with pytest.raises(Exception, match="β went wrong"):
        run(W)


@pytest.mark.parametrize("mode", MODES)
def test_several_threads(mode):
    run, scales = runner(Power(), mode), range(24)
    run(Z, W)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda a: run(a * Z, W), scales))
    assert_allclose(found, [expected(a * Z) for a in scales], rtol=1e-5)


def test_an_eager_call_copies_nothing_and_keeps_nothing():
    seen, x = [], tensor(np.ones(2**15))

    def fill(a, out):
        seen.extend([a.ctypes.data, out.ctypes.data])
        out[...] = 2 * a

    (y,) = backend.on_host(fill, [x], [(x.shape, "float32")], lambda a: [2 * a])
    assert seen == [to_numpy(x).ctypes.data, to_numpy(y).ctypes.data]
    assert_array_equal(to_numpy(y), 2)
    alive = weakref.ref(fill)
    del fill
    gc.collect()
    assert alive() is None


@pytest.mark.tensorflow
@pytest.mark.parametrize("xla", [False, True])
def test_unknown_batch_sizes_and_a_tape_outside(xla):
    import tensorflow as tf

    power, specs = Power(), [tf.TensorSpec([None, 3], "complex64"), tf.TensorSpec([3])]
    function = tf.function(power.__call__, input_signature=specs, jit_compile=xla)
    for size in (1, 5, 0):
        assert_allclose(runner(function)(Z[:size], W), expected(Z[:size]), rtol=1e-5)
    assert power.twins == 0
    found = gradients(lambda z, w: tf.reduce_sum(function(z, w)), [Z, W])
    for gradient, slope in zip(found, SLOPES, strict=True):
        assert_allclose(gradient, slope, rtol=1e-5)


@pytest.mark.tensorflow
def test_a_traced_graph_is_later_called_under_xla():
    graph = backend.compiled(Power().__call__, "graph")
    for function in (graph, backend.compiled(lambda *x: graph(*x), "xla")):
        assert_allclose(runner(function)(Z, W), expected(), rtol=1e-5)


@pytest.mark.tensorflow
@pytest.mark.parametrize("xla", [False, True])
def test_a_saved_model_holds_no_host_code(xla, tmp_path):
    import tensorflow as tf

    power, specs = Power(), [tf.TensorSpec([None, 3], "complex64"), tf.TensorSpec([3])]
    module = tf.Module()
    module.run = tf.function(power.__call__, input_signature=specs, jit_compile=xla)
    tf.saved_model.save(module, tmp_path, signatures=module.run.get_concrete_function())
    assert b"custom_call" not in (tmp_path / "saved_model.pb").read_bytes()
    loaded = tf.saved_model.load(tmp_path)
    (served,) = loaded.signatures["serving_default"](z=tensor(Z), w=tensor(W)).values()
    assert_allclose([served, runner(loaded.run)(Z, W)], [expected()] * 2, rtol=1e-5)
    assert power.fills == 0
    assert_allclose(runner(module.run)(Z, W), expected(), rtol=1e-5)
    assert power.fills == 1
