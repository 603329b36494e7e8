"""What the native engine may keep from one vector to the next, and from one call to the next."""

import gc
import weakref

import keras
import numpy as np
from support import draw, runner, tensor, to_numpy

from sionna_mbdf import MBDFDetector, backend


class Listed(keras.layers.Layer):
    def __init__(self, orders):
        super().__init__()
        self.orders = np.asarray(orders, np.int32)

    def call(self, h, s):
        return backend.convert(self.orders, "int32")


def test_a_new_order_counts_on_an_unchanged_channel():
    """A layer's call copies `h` for each of a user's orders, so this goes below that call."""
    link = draw(2000, 3, 3, snr_db=12, h=draw(1, 3, 3).h[0])
    orders = np.array([[[0, 1, 2]], [[2, 1, 0]]])
    which = np.random.default_rng(0).integers(2, size=(100, 1))

    y, h, s = link.y.reshape(100, 20, 3), link.h[0], link.s[0]

    def detector(order):
        options = {"ordering": Listed(order), "num_branches": 1, "precision": "double"}
        return MBDFDetector("bit", "app", 3, "qam", 4, engine="tensor", **options)

    first, second = (runner(detector(order), precision="double")(y, h, s) for order in orders)
    assert np.abs(first - second).max() > 1
    inputs = [tensor(x, "double") for x in (y, h, s)]
    prepared = detector(orders[0])._prepared(3, False, inputs[0])
    found = prepared.run("native", *inputs, None, backend.convert(orders[which], "int32"))
    expected = np.where(which[..., None, None], second, first)
    np.testing.assert_allclose(to_numpy(found), expected, atol=1e-2)


def test_the_functions_that_a_graph_keeps_hold_no_weights(monkeypatch):
    kept, weights, on_host = [], [], backend.on_host

    def keeping(native_fn, tensors, outputs, *functions):
        kept.extend([native_fn, *functions])
        weights.extend(weakref.ref(x) for x in tensors[5:])  # after y, h, s, prior and order
        return on_host(native_fn, tensors, outputs, *functions)

    monkeypatch.setattr(backend, "on_host", keeping)
    detector = MBDFDetector("bit", "app", 2, "qam", 4, engine="native")
    inputs = [tensor(x) for x in draw(4, 2, 2).inputs]
    prepared = detector._prepared(2, False, inputs[0])
    with backend.no_gradient():
        prepared.tensors = [x + 0 for x in prepared.tensors]  # copies that no variable holds
        prepared.run("native", *inputs, None, None)
    del prepared
    gc.collect()
    assert kept and weights and all(weight() is None for weight in weights)
