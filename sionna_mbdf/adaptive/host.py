"""The native engine of the adaptive layers: its kernels on tensors, with `Recursion` as twin."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from keras import ops

from .. import backend, rls_plan
from ..backend import Output, Tensor
from ..core.linear import WIDE
from ..core.readout import Readout
from ..native import states as native_states
from ..native import tracking
from ..native.rls import Setup
from . import states
from .packets import narrowed, over_time
from .recursion import Recursion, energy_of
from .rules import Foreign, Rule


def estimate(recursion: Recursion, size: int, inputs: Sequence[Tensor]) -> list[Tensor]:
    """`Recursion.estimate`; a packed state has `size` rows."""

    def fill(y: np.ndarray, pilots: np.ndarray, *rest: np.ndarray) -> None:
        *given, h, s, state = rest
        setup = _setup(recursion, y, size, np.ones(1, complex))
        _train(setup, None, y, pilots, given, state)
        native_states.estimate(setup, False, state, h, s, **_threads(h.size * y.shape[-1]))

    return backend.on_host(fill, inputs, _channel(recursion, inputs[0], size), recursion.estimate)


def track(
    recursion: Recursion,
    rule: Rule,
    readout: Readout,
    size: int,
    shape: Sequence[Any],
    inputs: dict[str, Tensor],
) -> list[Tensor]:
    """`Recursion.track` of `inputs`, whose output has the given `shape`, in one kernel."""
    names, count, bare = tuple(inputs), len(inputs), rule.bound(())

    def fill(*arrays: np.ndarray) -> None:
        given, (out, state) = dict(zip(names, arrays, strict=False)), arrays[-2:]
        y, old = given["y"], [given["state"]] if "state" in given else []
        setup = _setup(recursion, y, size, given["points"])
        for_pilots, for_data, work = bare.native(y.shape[-1], *arrays[count:-2])
        _train(setup, for_pilots, y, given["pilots"], old, state)
        operands = y, given.get("prior"), state, out.reshape(*out.shape[:3], -1)
        tracking.track(setup, for_data, readout, *operands, **_threads(work * y[..., 0].size))

    def twin(*tensors: Tensor) -> list[Tensor]:
        given = dict(zip(names, tensors, strict=False))
        return recursion.track(bare.bound(tensors[count:]), readout, **given)

    outputs = [(shape, readout.output_dtype), ((shape[0], size), WIDE)]
    return backend.on_host(fill, [*inputs.values(), *rule.tensors], outputs, twin)


def track_in_steps(
    recursion: Recursion,
    rule: Foreign,
    readout: Readout,
    size: int,
    points: Tensor,
    y: Tensor,
    pilots: Tensor,
    prior: Tensor | None = None,
    state: Tensor | None = None,
) -> list[Tensor]:
    """`Recursion.track` with one kernel between each two calls of the rule's detector."""

    def finish(setup: Setup, h: np.ndarray, s: np.ndarray, state: np.ndarray) -> None:
        native_states.estimate(setup, True, state, h, s, **_threads(h.size * h.shape[1]))

    def finished(new: states.State, points: Tensor) -> list[Tensor]:
        h, s, _ = recursion.outlook(new, energy_of(points))
        return [narrowed(h, recursion.dtype), narrowed(s, recursion.dtype), states.packed(new)]

    def train(points: np.ndarray, y: np.ndarray, pilots: np.ndarray, *rest: np.ndarray) -> None:
        setup = _setup(recursion, y, size, points)
        _train(setup, None, y, pilots, rest[:-3], rest[-1])
        finish(setup, *rest[-3:])

    def train_twin(points: Tensor, y: Tensor, x: Tensor, state: Tensor = None) -> list[Tensor]:
        return finished(recursion.train(Rule(), energy_of(points), y, x, state), points)

    def review(points: np.ndarray, old: np.ndarray, y: np.ndarray, *rest: np.ndarray) -> None:
        given, *prior, out, h, s, new = rest
        given, out = (x.reshape(*x.shape[:2], -1) for x in (given, out))
        setup, operands = _setup(recursion, y, size, points), (given, old, out, new)
        threads = _threads(32 * old.size)
        tracking.step(setup, readout, y, prior[0] if prior else None, *operands, **threads)
        finish(setup, h, s, new)

    def review_twin(
        points: Tensor, packed: Tensor, y: Tensor, output: Tensor, prior: Tensor = None
    ) -> list[Tensor]:
        old = states.unpacked(recursion.fresh(Rule(), y), packed)
        new, output = recursion.review(Rule(), readout, points, old, y, output, prior)
        return [output, *finished(new, points)]

    def step(old: tuple[Tensor, ...], y: Tensor, *prior: Tensor) -> tuple[Any, list[Tensor]]:
        h, s, packed = old
        given = rule.ask(y, h, s, *prior)
        outputs = [(ops.shape(given), readout.output_dtype), *_channel(recursion, y, size)]
        output, *new = backend.on_host(
            review, [points, packed, y, given, *prior], outputs, review_twin
        )
        return tuple(new), [output]

    num_pilots = pilots.shape[1]
    inputs = [points, y[:, :num_pilots], pilots] + ([] if state is None else [state])
    first = backend.on_host(train, inputs, _channel(recursion, y, size), train_twin)
    data = [y[:, num_pilots:]] + ([] if prior is None else [prior])
    last, (output,) = over_time(step, tuple(first), data, [readout.output_dtype])
    return [output, last[-1]]


def _channel(recursion: Recursion, y: Tensor, size: int) -> list[Output]:
    """The outputs `h`, `s` and state, for the packets in `y`."""
    count, antennas, dtype = ops.shape(y)[0], y.shape[-1], backend.dtype_of(y)
    matrices = [((count, antennas, n), dtype) for n in (recursion.num_streams, antennas)]
    return [*matrices, ((count, size), WIDE)]


def _setup(recursion: Recursion, y: np.ndarray, size: int, points: np.ndarray) -> Setup:
    sizes, points = (y.shape[-1], recursion.num_streams), points.astype(complex)
    return Setup(
        recursion.colored,
        np.int64(y.shape[-1]),
        np.int64(recursion.num_streams),
        np.int64(size),
        np.float64(recursion.forgetting),
        np.log(recursion.forgetting),
        points,
        np.float64(np.vdot(points, points).real / len(points)),
        np.array(rls_plan.chance_factors(*sizes, len(points))),
        np.float64(recursion.weigh),
    )


def _train(
    setup: Setup,
    rule: Any,
    y: np.ndarray,
    pilots: np.ndarray,
    given: Sequence[np.ndarray],
    state: np.ndarray,
) -> None:
    old = given[0] if given else np.empty((len(y), 0))
    threads = _threads(8 * state.size * pilots.shape[1])
    native_states.train(setup, rule, y, pilots, old, state, **threads)


def _threads(work: int) -> dict[str, int]:
    return {"num_threads": backend.num_threads(), "work": work}
