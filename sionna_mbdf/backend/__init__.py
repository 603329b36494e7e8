"""Every call that is specific to TensorFlow or to PyTorch."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import keras
import numpy as np

Tensor = Any
Tensors = Sequence[Tensor]

TORCH = keras.backend.backend() == "torch"
if TORCH:
    import torch
else:
    import tensorflow as tf
    from tensorflow.compiler.tf2xla.python import xla
    from tensorflow.python.ops import control_flow_util

MODES = ("eager", "compile") if TORCH else ("eager", "graph", "xla")

_tracing = threading.local()
_kernels: dict[Hashable, Callable[..., Tensor]] = {}


def convert(x: Any, dtype: str) -> Tensor:
    """Make a tensor of `dtype` without passing through a narrower type."""
    if isinstance(x, keras.Variable):
        x = x.value
    if TORCH:
        x = x if isinstance(x, torch.Tensor) else torch.tensor(np.asarray(x))
        return x.to(getattr(torch, dtype))
    x = tf.convert_to_tensor(x if tf.is_tensor(x) else np.asarray(x))
    if "complex" in dtype and not x.dtype.is_complex:
        x = tf.cast(x, tf.as_dtype(dtype).real_dtype)
    return tf.cast(x, dtype)


def dtype_of(x: Tensor) -> str:
    """The name of a tensor's or an array's dtype."""
    return str(getattr(x.dtype, "name", x.dtype)).removeprefix("torch.")


def to_numpy(x: Any) -> np.ndarray:
    """The values of a tensor, wherever it lives."""
    if TORCH and torch.is_tensor(x):
        return x.detach().resolve_conj().cpu().numpy()
    return np.asarray(x)


def split(z: Tensor) -> tuple[Tensor, Tensor]:
    """Real and imaginary part of a complex tensor."""
    return (z.real, z.imag) if TORCH else (tf.math.real(z), tf.math.imag(z))


def join(re: Tensor, im: Tensor) -> Tensor:
    """The complex tensor with the given parts."""
    return torch.complex(re, im) if TORCH else tf.complex(re, im)


def follow(x: Tensor, reference: Tensor) -> Tensor:
    """Move `x` to the device of `reference`. TensorFlow does so by itself."""
    return x.to(reference.device) if TORCH and all(map(torch.is_tensor, (x, reference))) else x


def with_shape(x: Tensor, shape: Sequence[int | None]) -> Tensor:
    """Attach static sizes that shape inference has lost."""
    return x if TORCH or x.shape == tuple(shape) else tf.ensure_shape(x, shape)


@contextlib.contextmanager
def scope(reference: Any = None) -> Iterator[None]:
    """Make `keras.ops` keep float64 and create tensors beside `reference`.

    On PyTorch, Keras narrows 64-bit tensors unless a global switch is set. The switch is
    restored on exit, so that the user's own Keras code behaves as before.
    """
    if not TORCH:
        yield
        return
    mode = keras.config.x64_mode()
    keras.config.set_x64_mode("explicit_x64")
    try:
        placed = torch.is_tensor(reference)
        with keras.device(str(reference.device)) if placed else contextlib.nullcontext():
            yield
    finally:
        keras.config.set_x64_mode(mode)


def under_xla() -> bool:
    """Whether the code being traced will be compiled by XLA."""
    if TORCH or tf.executing_eagerly():
        return False
    graph = tf.compat.v1.get_default_graph()
    return getattr(_tracing, "xla", False) or control_flow_util.GraphOrParentsInXlaContext(graph)


def fused() -> bool:
    """Whether a compiler will fuse the code being traced, on either backend."""
    return getattr(_tracing, "kernel", False) or under_xla()


def in_torch_compile() -> bool:
    """Whether a layer was called from code under `torch.compile`."""
    return getattr(_tracing, "compile", False)


@contextlib.contextmanager
def _flag(name: str, value: bool = True) -> Iterator[None]:
    before = getattr(_tracing, name, False)
    setattr(_tracing, name, value)
    try:
        yield
    finally:
        setattr(_tracing, name, before)


def barrier(*tensors: Tensor) -> Tensors:
    """Make XLA store `tensors`, and their gradients, instead of recomputing them.

    XLA on CPU copies a cheap producer into each of its consumers, which takes exponential
    time in a recursion. Outside XLA this is the identity.
    """
    if not under_xla():
        return tensors

    @tf.custom_gradient
    def stored(x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        return xla.optimization_barrier(x)[0], lambda g: xla.optimization_barrier(g)[0]

    return [stored(x) if x.dtype.is_floating else xla.optimization_barrier(x)[0] for x in tensors]


def take(x: Tensor, index: Tensor) -> Tensor:
    """`x[index]` element by element, where `index` broadcasts against `x[0]`."""
    if TORCH:
        index = index.reshape((1,) * (x.ndim - index.ndim) + index.shape)
        return torch.take_along_dim(x, index.long(), 0)[0]
    shape = keras.ops.shape(x)[1:]
    stride = math.prod(shape)
    offsets = tf.reshape(tf.range(stride), shape)
    return tf.gather_nd(tf.reshape(x, [-1]), (offsets + index * stride)[..., None])


def tile_scale(reference: Tensor, compiled: bool = False) -> int:
    """How many cache-sized tiles to process at once.

    Compiled CPU code is fastest on tiles that fit in the cache. Where each operation has a
    cost of its own (a dispatch, a kernel launch), tiles must be larger to spread it.
    """
    if reference.device.type != "cpu" if TORCH else tf.config.get_visible_devices("GPU"):
        return 256
    if TORCH or tf.executing_eagerly():
        return 2 if compiled else 32
    return 1 if under_xla() else 16


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]], state: Any, inputs: Any, dtypes: Sequence[str]
) -> tuple[Any, list[Tensor]]:
    """Run `state, outputs = step(state, inputs[i])` along axis 0, and stack the outputs.

    Unlike `keras.ops.scan`, the outputs (one per entry of `dtypes`) may have any shape.
    """
    first = keras.tree.flatten(inputs)[0]

    def at(i: Any) -> Any:
        return keras.tree.map_structure(lambda x: x[i] if TORCH else tf.gather(x, i), inputs)

    if TORCH:
        rows = []
        for i in range(first.shape[0]):
            state, outputs = step(state, at(i))
            rows.append(outputs)
        return state, [torch.stack(column) for column in zip(*rows, strict=True)]

    def body(i: Tensor, old: Any, arrays: list[Any]) -> tuple[Tensor, Any, list[Any]]:
        new, outputs = step(old, at(i))
        new = tf.nest.map_structure(lambda a, b: with_shape(a, b.shape), new, old)
        return i + 1, new, [a.write(i, x) for a, x in zip(arrays, outputs, strict=True)]

    count = first.shape[0] if first.shape[0] is not None else tf.shape(first)[0]
    empty = [tf.TensorArray(dtype, size=count) for dtype in dtypes]
    _, state, arrays = tf.while_loop(
        lambda i, *_: i < count,
        body,
        (tf.constant(0), state, empty),
        maximum_iterations=count,
        parallel_iterations=2,
    )
    stacked = [a.stack() for a in arrays]
    for array, x in zip(empty, stacked, strict=True):
        if under_xla() and x.shape[1:].is_fully_defined():
            _replace(array.flow, tf.TensorArray(x.dtype, count, element_shape=x.shape[1:]).flow)
    return state, [with_shape(x, (first.shape[0], *x.shape[1:])) for x in stacked]


def _replace(shapeless: Tensor, shaped: Tensor) -> None:
    """Give a traced loop an output array of known shape, for which there is no public way.

    Without the shape, which only tracing reveals, TensorFlow translates the body for XLA twice.
    """
    for op in shapeless.consumers():
        op._update_input([x is shapeless for x in op.inputs].index(True), shaped)


def _with_gradient(
    forward: Callable[..., Any], backward: Callable[[Tensors, Tensors], Tensors], inputs: Tensors
) -> Any:
    """Call `forward(*inputs)`, with `backward(inputs, upstream)` as its gradient."""
    compiled = under_xla()

    @tf.custom_gradient
    def function(*args: Tensor) -> tuple[Any, Callable[..., Tensors]]:
        def gradient(*upstream: Tensor) -> Tensors:
            # A tape outside a compiled function traces this outside the XLA context,
            # although XLA compiles it too.
            with _flag("xla", compiled):
                # If that tape saw the inputs, TensorFlow would build all higher derivatives of
                # the loops, which `barrier` does not have.
                values = [tf.stop_gradient(x) for x in args]
                return backward(values, [tf.convert_to_tensor(g) for g in upstream])

        return forward(*args), gradient

    return function(*inputs)


def _pull_back(function: Callable[..., Any], inputs: Tensors, upstream: Tensors) -> list[Tensor]:
    """The vector-Jacobian product of `function`, with zeros for integer inputs."""
    with tf.GradientTape() as tape:
        inputs = [tf.identity(x) for x in inputs]
        tape.watch([x for x in inputs if not x.dtype.is_integer])
        outputs = tf.nest.flatten(function(*inputs))
    sources = [x for x in inputs if not x.dtype.is_integer]
    found = iter(tape.gradient(outputs, sources, list(upstream)))
    gradients = [None if x.dtype.is_integer else next(found) for x in inputs]
    return [
        tf.zeros_like(x) if g is None else with_shape(tf.convert_to_tensor(g), x.shape)
        for x, g in zip(inputs, gradients, strict=True)
    ]


def recomputed(function: Callable[..., Any], *inputs: Tensor) -> Any:
    """Call a function with loops, and run it again if its gradient is asked for.

    TensorFlow cannot hand the stored iterations of a compiled loop to a tape outside the
    compiled function. `function` must read no variable.
    """
    if not under_xla():
        return function(*inputs)
    return _with_gradient(function, lambda x, g: _pull_back(function, x, g), inputs)


def scan_recomputed(
    step: Callable[..., Tensors], state: Tensors, inputs: Tensor, shared: Tensors, dtype: str
) -> Tensor:
    """Run `output, *state = step(inputs[i], state, shared)` along axis 0; stack the outputs.

    Under XLA the gradient is a second loop that runs each step again, from last to first:
    TensorFlow's own gradient of such a loop does not compile if the batch size is unknown.
    `step` must read no variable, and `inputs` get no gradient.
    """
    size = len(state)

    def run(args: Tensors, keep_states: bool) -> list[Tensor]:
        def body(old: Tensors, x: Tensor) -> tuple[Tensors, Tensors]:
            output, *new = step(x, old, args[size:])
            return new, old if keep_states else [output]

        dtypes = [dtype_of(x) for x in state] if keep_states else [dtype]
        return scan(body, list(args[:size]), inputs, dtypes)[1]

    def backward(args: Tensors, upstream: Tensors) -> Tensors:
        args = [tf.stop_gradient(x) for x in args]

        def body(sums: Tensors, row: Tensors) -> tuple[Tensors, Tensors]:
            x, pull, *old = row
            found = _pull_back(
                lambda *a: step(x, a[:size], a[size:]), [*old, *args[size:]], [pull, *sums[:size]]
            )
            totals = [a + b for a, b in zip(sums[size:], found[size:], strict=True)]
            return [*found[:size], *totals], []

        rows = [tf.reverse(x, [0]) for x in (inputs, upstream[0], *run(args, True))]
        sums, _ = scan(body, [tf.zeros_like(x) for x in args], rows, [])
        return [None if x.dtype.is_integer else g for x, g in zip(args, sums, strict=True)]

    if not under_xla():
        return run([*state, *shared], False)[0]
    return _with_gradient(lambda *args: run(args, False)[0], backward, [*state, *shared])


def map_tiles(
    function: Callable[..., Tensor],
    tiled: Tensors,
    shared: Tensors,
    count: Any,
    size: Any,
    dtype: str,
) -> Tensor:
    """Apply `function(*tiles, *shared)` to `count` tiles of `size` rows; join the results.

    On TensorFlow the gradient recomputes each tile, so that training needs the working
    memory of one tile only. `function` must read no variable.
    """
    if isinstance(count, int) and count == 1:
        return function(*tiled, *shared)
    if TORCH:
        length = len(tiled[0])
        if in_torch_compile():  # a shorter last tile would be compiled anew
            index = torch.arange(count * size, device=tiled[0].device).clamp(max=length - 1)
            tiled = [x[index] for x in tiled]
        tiles = zip(*(x.split(size) for x in tiled), strict=True)
        return torch.cat([function(*tile, *shared) for tile in tiles])[:length]
    length = tiled[0].shape[0] if tiled[0].shape[0] is not None else tf.shape(tiled[0])[0]
    split_at = len(tiled)

    def rows() -> Tensor:
        return tf.reshape(tf.range(count * size), [count, size])

    def cut(tensors: Tensors, index: Tensor) -> list[Tensor]:
        # The last tile is filled up with copies of the last row.
        return [tf.gather(x, tf.minimum(index, length - 1)) for x in tensors]

    def merge(x: Tensor) -> Tensor:
        flat = tf.reshape(x, [count * size, *keras.ops.shape(x)[2:]])
        return with_shape(flat[:length], (tiled[0].shape[0], *x.shape[2:]))

    def forward(*args: Tensor) -> Tensor:
        def step(state: Any, index: Tensor) -> tuple[Any, Tensors]:
            return state, [function(*cut(args[:split_at], index), *args[split_at:])]

        return merge(scan(step, (), rows(), [dtype])[1][0])

    def backward(args: Tensors, upstream: Tensors) -> Tensors:
        def step(sums: Tensors, index: Tensor) -> tuple[Tensors, Tensors]:
            (tile,) = cut(upstream, index)
            inside = tf.reshape(index < length, [-1] + [1] * (tile.shape.rank - 1))
            inputs = [*cut(args[:split_at], index), *args[split_at:]]
            found = _pull_back(function, inputs, [tf.where(inside, tile, tf.zeros_like(tile))])
            return [a + b for a, b in zip(sums, found[split_at:], strict=True)], found[:split_at]

        zeros = [tf.zeros_like(x) for x in args[split_at:]]
        sums, parts = scan(step, zeros, rows(), [x.dtype for x in args[:split_at]])
        gradients = [*map(merge, parts), *sums]
        return [None if x.dtype.is_integer else g for x, g in zip(args, gradients, strict=True)]

    if "float" not in dtype:
        return forward(*tiled, *shared)
    return _with_gradient(forward, backward, [*tiled, *shared])


def on_host(function: Callable[..., np.ndarray], inputs: Tensors, dtype: str) -> Tensor:
    """Call a NumPy function on tensors. It has no gradient and XLA cannot compile it."""
    if TORCH:
        return follow(convert(function(*map(to_numpy, inputs)), dtype), inputs[0])
    if under_xla():
        raise ValueError(
            "jit_compile=True is not possible with a detector that searches on the host; "
            "use eager or graph mode"
        )
    inputs = [tf.stop_gradient(x) for x in inputs]
    return tf.numpy_function(lambda *x: function(*x).astype(dtype), inputs, dtype, stateful=False)


def compiled(function: Callable[..., Any], mode: str, loops: bool = False) -> Callable[..., Any]:
    """Wrap `function` to run in one of `MODES`.

    `loops` turns on AutoGraph, which is slow to trace, and which Sionna 1's trellis codes need.
    """
    if mode == "eager":
        return function
    if TORCH:
        return torch.compile(function)
    return tf.function(function, jit_compile=mode == "xla", autograph=loops)


def torch_kernel(function: Callable[..., Tensor], key: Hashable) -> Callable[..., Tensor]:
    """`function`, recorded as tensor operations and compiled once per `key` and input shapes."""
    from torch.fx.experimental.proxy_tensor import make_fx

    def run(*tensors: Tensor) -> Tensor:
        inputs = [x.resolve_conj().contiguous() for x in tensors]
        signature = key, *((x.shape, x.dtype, x.device) for x in inputs)
        if signature not in _kernels:
            with _flag("kernel"):
                graph = make_fx(function)(*inputs)
            _kernels[signature] = torch.compile(graph, dynamic=False)
        return _kernels[signature](*inputs)

    return run


def unconverted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep AutoGraph or Dynamo from reading the Python code of a layer's call.

    AutoGraph only costs time, since nothing branches on a tensor. Dynamo takes minutes over
    Keras and NumPy and leaves small pieces, no faster than eager mode; see `torch_kernel`.
    """
    if not TORCH:
        return tf.autograph.experimental.do_not_convert(function)

    @torch.compiler.disable
    def hidden(*args: Any, **kwargs: Any) -> Any:
        with _flag("compile"):
            return function(*args, **kwargs)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (hidden if torch.compiler.is_compiling() else function)(*args, **kwargs)

    return call


def constrain(variable: keras.Variable) -> None:
    """Apply a weight's constraint, which Keras's optimisers do and PyTorch's do not."""
    if TORCH and not torch.compiler.is_compiling():
        variable.value.data.copy_(variable.constraint(variable.value.data))


def no_gradient() -> contextlib.AbstractContextManager[Any]:
    """A context in which nothing is recorded for a backward pass."""
    return torch.no_grad() if TORCH else contextlib.nullcontext()


def value_and_gradients(loss: Callable[[], Tensor], sources: Tensors) -> tuple[Tensor, Tensors]:
    """Evaluate `loss()` and differentiate it with respect to Keras variables."""
    values = [x.value for x in sources]
    if TORCH:
        value = loss()
        return value.detach(), torch.autograd.grad(value, values)
    with tf.GradientTape() as tape:
        value = loss()
    return value, tape.gradient(value, values)


def arithmetic(function: Callable[..., Tensor], inputs: Tensors) -> tuple[int, int]:
    """The real multiplications (with divisions) and additions of a call without loops."""
    totals = [0, 0]

    def record(name: str, size: int, first_input_size: int) -> None:
        totals[0] += size * (name in ("mul", "square", "pow", "div", "realdiv", "reciprocal"))
        totals[1] += size * (name in ("add", "addv2", "sub", "rsub"))
        totals[1] += (first_input_size - size) * (name == "sum")

    if TORCH:
        from torch.utils._python_dispatch import TorchDispatchMode

        class Counter(TorchDispatchMode):
            def __torch_dispatch__(
                self, op: Any, _: Any, args: Any = (), kwargs: Any = None
            ) -> Any:
                out = op(*args, **(kwargs or {}))
                if torch.is_tensor(out) and out.is_floating_point():
                    first = args[0].numel() if args and torch.is_tensor(args[0]) else 0
                    record(op.overloadpacket.__name__, out.numel(), first)
                return out

        with Counter():
            function(*inputs)
        return totals[0], totals[1]
    graph = compiled(lambda *x: function(*x), "graph").get_concrete_function(*inputs).graph  # type: ignore[attr-defined]
    needed = {x.op for x in graph.outputs}
    for op in reversed(graph.get_operations()):
        if op in needed and op.inputs:
            needed.update(x.op for x in op.inputs)
            if op.outputs[0].dtype.is_floating:
                sizes = (x.shape.num_elements() or 0 for x in (op.outputs[0], op.inputs[0]))
                record(op.type.lower(), *sizes)
    return totals[0], totals[1]
