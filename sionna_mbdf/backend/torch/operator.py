"""A whole layer as one operator in a graph of `torch.compile`, so that the graph need not break.

The operator runs the layer eagerly, and its gradient runs it again under autograd. So it serves
only a layer that runs natively, and reads no tensor besides its inputs and parameters.
"""

import contextlib
import functools
import itertools
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import keras
import torch

from ..common import Tensor, dtype_of, tracing
from .compilers import fixed_sizes, is_transformed, unconverted

T = TypeVar("T")

# A CUDA graph would replay the copies to and from the host, but not the kernel between them.
_TAGS = (torch.Tag.cudagraph_unsafe,)

_numbers = itertools.count()
_methods: dict[str, Callable[..., Any]] = {}
_handles: "weakref.WeakValueDictionary[str, Handle]" = weakref.WeakValueDictionary()
_plans: "weakref.WeakValueDictionary[str, _Plan]" = weakref.WeakValueDictionary()


class Handle:
    """Names a layer in a graph. Giving the layer a new one has its callers compiled again."""

    def __init__(self, layer: Any) -> None:
        self.layer, self.name = layer, uuid.uuid4().hex
        self.plans: dict[str, _Plan] = {}
        _handles[self.name] = self


class _Plan:
    """One way of calling a layer: the method, and how its tensors are nested."""

    def __init__(self, layer: Any, method: Callable[..., Any], nest: Any) -> None:
        self.layer, self._method, self._nest = layer, method, nest
        self.name = str(next(_numbers))  # alike in each run of a program, for Inductor's cache
        self._is_one_kernel = True  # until a call shows otherwise
        _plans[self.name] = self

    def call(self, tensors: Sequence[Any]) -> Any:
        args, kwargs = keras.tree.map_structure(
            lambda i: i if i is None else tensors[i], self._nest
        )
        return self._method(self.layer, *args, **kwargs)

    def recorded(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The outputs under autograd, for a backward pass that does not need their values.

        If they come straight from one kernel, that kernel's forward pass is skipped.
        """
        if self._is_one_kernel:
            kernels: list[Any] = []
            with tracing.flag("skipped", kernels):
                results = keras.tree.flatten(self.call(tensors))
            direct = len(kernels) == 1 and {*map(_memory, results)} <= {*map(_memory, kernels[0])}
            if direct or not kernels:
                return results
            self._is_one_kernel = False
        return keras.tree.flatten(self.call(tensors))

    def specs(self, tensors: Sequence[Tensor]) -> tuple[Any, list[list[Any]]]:
        """The nest of Keras's output specs, and their shapes with PyTorch's symbolic sizes."""
        examples = [[_example(n) for n in x.shape] for x in tensors]

        def infer(unknown: int) -> Any:
            inputs = [
                keras.KerasTensor(
                    [
                        None if n == unknown and _is_symbol(size) else n
                        for n, size in zip(shape, x.shape, strict=True)
                    ],
                    dtype_of(x),
                )
                for shape, x in zip(examples, tensors, strict=True)
            ]
            return _on_another_thread(lambda: self.call(inputs))

        nest = infer(-1)
        shapes = [list(spec.shape) for spec in keras.tree.flatten(nest)]
        symbols = [n for x in tensors for n in x.shape if _is_symbol(n)]
        for example, symbol in {_example(n): n for n in symbols}.items():
            try:
                specs = keras.tree.flatten(infer(example))
                places = [
                    (shape, axis)
                    for shape, spec in zip(shapes, specs, strict=True)
                    for axis, n in enumerate(spec.shape)
                    if n is None
                ]
                passes_through = all(shape[axis] == example for shape, axis in places)
            except (ValueError, TypeError):
                places, passes_through = [], False
            for shape, axis in places if passes_through else ():
                shape[axis] = symbol
            for other in () if passes_through else symbols:
                if _example(other) == example:
                    int(other)  # makes the graph specific to this size
        return nest, shapes


def _is_symbol(size: Any) -> bool:
    return isinstance(size, torch.SymInt)


def _example(size: Any) -> int:
    """The value that a size has in the call being traced."""
    hint = size.node.hint if _is_symbol(size) else size
    return int(size if hint is None else hint)


def _on_another_thread(function: Callable[[], T]) -> T:
    """Run `function` free of this thread's fake tensors and suspended autograd."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function).result()


@contextlib.contextmanager
def _autograd() -> Iterator[None]:
    """Record gradients inside an operator, where PyTorch has switched autograd off.

    Only private names switch it on again. Without them, all gradients would be zero.
    """
    keys, keep_out = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with (
        keep_out(keys.AutogradFunctionality, False),
        keep_out(keys.ADInplaceOrView, False),
        torch.enable_grad(),
    ):
        yield


def _current_parameters(plan: _Plan, weights: Sequence[Tensor]) -> list[Tensor]:
    """The layer's parameters, which must be the `weights` that the graph has passed."""
    live = list(plan.layer.parameters())
    if [x.data_ptr() for x in live] != [x.data_ptr() for x in weights]:
        raise RuntimeError(
            f"the parameters of {plan.layer.name} were replaced inside a compiled function; "
            "build it with engine='tensor' for that"
        )
    return live


@torch.library.custom_op("sionna_mbdf::layer", mutates_args=(), tags=_TAGS)
def _layer(
    plan: str,
    inputs: list[torch.Tensor],
    weights: list[torch.Tensor],
    sizes: list[int],
    outputs: str,
) -> list[torch.Tensor]:
    _current_parameters(_plans[plan], weights)
    with torch.no_grad():
        found = keras.tree.flatten(_plans[plan].call(inputs))
    if [n for x in found for n in x.shape] != list(sizes):
        raise RuntimeError(f"{_plans[plan].layer.name} has changed its output; compile it again")
    return _unaliased(found, inputs)


@_layer.register_fake
def _(plan: str, inputs: Any, weights: Any, sizes: Any, outputs: str) -> list[Tensor]:
    sizes, kinds = iter(sizes), [kind.split(":") for kind in outputs.split()]
    return [
        inputs[0].new_empty(list(itertools.islice(sizes, int(rank))), dtype=getattr(torch, dtype))
        for dtype, rank in kinds
    ]


@torch.library.custom_op("sionna_mbdf::layer_gradient", mutates_args=(), tags=_TAGS)
def _gradient(
    plan: str,
    inputs: list[torch.Tensor],
    weights: list[torch.Tensor],
    upstream: list[torch.Tensor],
    wanted: list[bool],
) -> list[torch.Tensor]:
    def differentiate() -> list[Tensor]:
        leaves = [x.detach().requires_grad_(want) for x, want in zip(inputs, wanted, strict=False)]
        sources = list(
            itertools.compress([*leaves, *_current_parameters(_plans[plan], weights)], wanted)
        )
        with tracing.flag("compile"):
            results = _plans[plan].recorded(leaves)
        pulls = [(y, g) for y, g in zip(results, upstream, strict=True) if y.requires_grad]
        if not pulls:
            return [torch.zeros_like(x) for x in sources]
        outputs, gradients = zip(*pulls, strict=True)
        return list(torch.autograd.grad(outputs, sources, gradients, materialize_grads=True))

    with _autograd():
        found = differentiate()
    return _unaliased(found, [*inputs, *upstream])


@_gradient.register_fake
def _(plan: str, inputs: Any, weights: Any, upstream: Any, wanted: Any) -> list[Tensor]:
    return [x.new_empty(x.shape) for x in itertools.compress([*inputs, *weights], wanted)]


def _memory(x: Tensor) -> int:
    return x.untyped_storage().data_ptr()


def _unaliased(results: Sequence[Tensor], others: Sequence[Tensor]) -> list[Tensor]:
    """An operator's results must be plain, and share no memory with its inputs or each other."""
    taken, plain = set(map(_memory, others)), []
    for x in results:
        x = x.detach().resolve_conj().resolve_neg().contiguous()
        shared = x.storage_offset() or _memory(x) in taken
        plain.append(x.clone() if shared else x)
        taken.add(_memory(plain[-1]))
    return plain


def _remember(ctx: Any, inputs: Any, output: Any) -> None:
    ctx.plan, tensors, weights, sizes, _ = inputs
    ctx.count, ctx.wanted = len(tensors), [x.requires_grad for x in (*tensors, *weights)]
    ctx.save_for_backward(*tensors, *weights)
    ctx.no_sizes = None if sizes else []


def _backward(ctx: Any, upstream: list[Tensor]) -> Any:
    saved = list(ctx.saved_tensors)
    found = iter(_gradient(ctx.plan, saved[: ctx.count], saved[ctx.count :], upstream, ctx.wanted))
    gradients = [next(found) if want else None for want in ctx.wanted]
    return None, gradients[: ctx.count], gradients[ctx.count :], ctx.no_sizes, None


_layer.register_autograd(_backward, setup_context=_remember)


@torch.compiler.allow_in_graph
def _as_operator(name: str, method: str, args: Any, kwargs: Any, weights: list[Tensor]) -> Any:
    """Dynamo does not read this function; only the operator that it calls enters the graph."""
    handle, tensors = _handles[name], list[Tensor]()

    def place(x: Any) -> int | None:
        if x is None:
            return None
        tensors.append(x)
        return len(tensors) - 1

    nest = keras.tree.map_structure(place, (list(args), dict(kwargs)))
    key = repr((method, nest))
    plan = handle.plans.get(key) or handle.plans.setdefault(
        key, _Plan(handle.layer, _methods[method], nest)
    )
    if all(type(x) in (torch.Tensor, torch.nn.Parameter) for x in tensors):  # a graph run as it is
        return plan.call(tensors)
    specs, shapes = plan.specs(tensors)
    outputs = " ".join(f"{x.dtype}:{len(x.shape)}" for x in keras.tree.flatten(specs))
    results = _layer(plan.name, tensors, list(weights), [n for x in shapes for n in x], outputs)
    return keras.tree.pack_sequence_as(specs, results)


def _devices(x: Any) -> list[str | None]:
    """The device of each tensor in nested lists, and `None` for what an operator cannot take."""
    if isinstance(x, (list, tuple)):
        return [device for item in x for device in _devices(item)]
    if x is None or isinstance(x, (int, float)):
        return []
    return [str(x.device) if isinstance(x, torch.Tensor) else None]


def _fits(layer: Any, inputs: Any) -> bool:
    """Whether the call can be an operator, whose outputs are on the device of all its inputs."""
    devices = _devices(inputs) or ["cpu"]
    device = devices[0]
    return (
        device is not None
        and all(other == device for other in devices)
        and "mps" not in device  # from which the layers move to the CPU
        and layer._fits_an_operator(device)
    )


def _tensors(x: Any) -> Any:
    if isinstance(x, (list, tuple)):
        return [_tensors(item) for item in x]
    return torch.full((), x, dtype=torch.float64) if isinstance(x, (int, float)) else x


def layer_call(method: Callable[..., Any]) -> Callable[..., Any]:
    key, breaking = f"{method.__module__}.{method.__qualname__}", unconverted(method)
    _methods[key] = method

    @functools.wraps(method)
    def call(layer: Any, *args: Any, **kwargs: Any) -> Any:
        if not torch.compiler.is_compiling():
            if torch.jit.is_tracing():
                with fixed_sizes():
                    return method(layer, *args, **kwargs)
            return method(layer, *args, **kwargs)
        named = {name: x for name, x in kwargs.items() if name != "training"}
        if (
            torch.compiler.is_dynamo_compiling()
            and not torch.compiler.is_exporting()
            and not is_transformed()
            and _fits(layer, [args, list(named.values())])
        ):
            named = {name: _tensors(x) for name, x in named.items()}
            return _as_operator(
                layer._handle.name, key, _tensors(args), named, list(layer.parameters())
            )
        return breaking(layer, *args, **kwargs)

    return call
