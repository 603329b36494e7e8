"""Keeps host code out of a SavedModel, which must load without this package.

Saving traces a `tf.function` anew, and the layers then choose their tensor engine. But it copies
a concrete function as it is, and Keras's `export` hands over such ones. So the functions that hold
host code give the exporter another body under their own name.

All of this needs private names. Without them, a model would be saved that no other process can run.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from .. import private
from ..common import NO_EXPORT, Tensors

_PURPOSE = "to export a function that was traced with the native engine"


def exporting() -> bool:
    """Whether this thread is writing a SavedModel."""
    inside = private.find("tensorflow.python.saved_model.save_context", "in_save_context")
    return inside is not None and inside()


def replace(
    functions: Sequence[Any],
    stand_in: Callable[..., Tensors] | None,
    specs: Sequence[Any],
    keep: object,
) -> None:
    """Have an export write `stand_in` in place of the concrete `functions`.

    Without a `stand_in`, the export is refused. `keep` stays alive as long as the functions do.
    """

    @functools.cache
    def trace() -> Any:
        if stand_in is None:
            raise ValueError(NO_EXPORT)

        def body(*args: Any) -> Tensors:
            # The exporter gives a node the shape of the replaced body's node of the same name.
            with tf.name_scope("stand_in"):
                return stand_in(*args)

        # Inside the exporter's graph, which is of TensorFlow 1, `a == b` would mean `a is b`.
        with private.need("tensorflow.python.eager.context", "eager_mode", _PURPOSE)():
            return tf.function(body, autograph=False).get_concrete_function(*specs)

    for function in functions:
        # This is the object that calling graphs hold on to.
        runtime = private.attribute(function, "_inference_function", "to run host code in a graph")
        runtime.kept = keep
        if hasattr(type(runtime), "_c_func"):
            runtime.trace_stand_in = trace
            runtime.__class__ = _replaceable(runtime.__class__)


@functools.cache
def _replaceable(base: Any) -> type:
    """A subclass of TensorFlow's function that shows its stand-in during an export."""

    def definition(self: Any) -> Any:
        graph = tf.compat.v1.get_default_graph()
        if not exporting() or graph.building_function:
            return base._c_func.fget(self)
        stand_in = self.trace_stand_in()
        stand_in.add_to_graph(graph)
        return _renamed(stand_in.function_def, self.name)

    return type(base.__name__, (base,), {"__slots__": (), "_c_func": property(definition)})


def _renamed(definition: Any, name: bytes) -> Any:
    """The function of a `FunctionDef` under another name."""
    load = private.need(
        "tensorflow.python.client.pywrap_tf_session", "TF_FunctionImportFunctionDef", _PURPOSE
    )
    own = private.need("tensorflow.python.framework.c_api_util", "ScopedTFFunction", _PURPOSE)
    copy = type(definition).FromString(definition.SerializeToString())
    copy.signature.name = name
    return own(load(copy.SerializeToString()), name)
