"""Reverse-mode differentiation: the adjoint of a recorded trace, emitted step by step backwards.

Each array on the way from a wanted input to an output has a *shadow* that holds its gradient. A
derivative also needs values of the forward pass. Those that are cheap are computed or read again;
for that, an entry that is overwritten is restored on the way back. The others are pushed on a
stack, in one frame for each turn of their scope.
"""

import collections
import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from .arrays import Array, scratch
from .control import Variable, loop, var, when
from .functions import minimum, where
from .tape import Scope, Step, Tape
from .target import WIDTH
from .trace import I64, STACK_FULL, current
from .values import Value, cast, spread

# For each operand, its gradient from the gradient g of the result `out` and the operands a and b.
RULES: dict[str, Sequence[Callable[..., Value] | None]] = {
    "add": (lambda g: g, lambda g: g),
    "sub": (lambda g: g, lambda g: -g),
    "mul": (lambda g, b: g * b, lambda g, a: g * a),
    "div": (lambda g, b: g / b, lambda g, b, out: -(g / b) * out),
    "neg": (lambda g: -g,),
    "abs": (lambda g, a: where(a < 0.0, -g, g),),
    "where": (None, lambda g, a: where(a, g, 0.0), lambda g, a: where(a, 0.0, g)),
    "cast": (lambda g: g,),
    "spread": (lambda g: g,),
    "sqrt": (lambda g, out: g / (out + out),),
    "exp": (lambda g, out: g * out,),
    "log": (lambda g, a: g / a,),
}
# Operations that cost nothing, and are always computed again.
_FREE = ("neg", "spread", "stop_gradient")
# Operations whose result is always pushed on the stack.
_COSTLY = ("div", "sqrt", "exp", "log")
# Any other value is computed again if that takes at most this many operations.
_MAX_RECOMPUTED = 8


@functools.cache
def _parameters(rule: Callable[..., Value]) -> list[str]:
    return list(inspect.signature(rule).parameters)[1:]


def _rules(step: Step) -> Iterator[tuple[Value, Callable[..., Value], list[Value]]]:
    """Each operand that has a derivative, its rule, and the forward values that the rule takes."""
    named = dict(zip("ab", step.operands, strict=False), out=step.value)
    for x, rule in zip(step.operands, RULES.get(step.name, ()), strict=False):
        if rule is not None and x.is_float:
            yield x, rule, [named[name] for name in _parameters(rule)]


def _active(tape: Tape, inputs: Sequence[Array], outputs: Sequence[Array]) -> set[int]:
    """The identities of the values and storages that depend on an input and affect an output."""
    edges: list[tuple[Any, Any]] = []
    for step in (step for step in tape.steps if step.value.is_float):
        if step.name in ("read", "write"):
            edges.append((step.storage, step.value)[:: 1 if step.name == "read" else -1])
        edges += [(x, step.value) for x, *_ in _rules(step)]
    if any(type(x) is Value and x.origin is None and not x.fixed for x, _ in edges):
        raise TypeError("a float that was made from raw LLVM code has no gradient")

    def reachable(starts: Sequence[Array], direction: int) -> set[int]:
        following = collections.defaultdict(list)
        for edge in edges:
            following[id(edge[direction])].append(id(edge[1 - direction]))
        seen, waiting = set(), [id(x) for x in starts]
        while waiting:
            seen.add(node := waiting.pop())
            waiting += following.pop(node, ())
        return seen

    return reachable(inputs, 0) & reachable(outputs, 1)


def _size(value: Value) -> int:
    """The bytes that a value takes on the stack."""
    return np.dtype(value.dtype).itemsize * WIDTH if value.lanes and value.dtype != "bool" else 8


class Schedule:
    """Which steps the backward pass undoes, and from where it gets their forward values."""

    def __init__(self, tape: Tape, inputs: Sequence[Array], outputs: Sequence[Array]) -> None:
        self.active = _active(tape, inputs, outputs)
        # The scopes that the backward pass enters.
        self.visited: set[Scope] = set()
        # For each scope, the steps whose values go on the stack, as an ordered set.
        self.pushed: dict[Scope, dict[Step, None]] = collections.defaultdict(dict)
        # For each scope, the steps of its parent whose values it needs.
        self.imported: dict[Scope, dict[Step, None]] = collections.defaultdict(dict)
        # For each write that must be undone, the value that it replaced.
        self.overwritten: dict[Step, Value] = {}
        self._root, self._planned = tape.root, set[Step]()
        self._costs: dict[Step, float] = {}
        self._writes = collections.defaultdict(list)
        for step in tape.steps:
            if step.name == "write":
                self._writes[id(step.storage)].append(step)
        for step in filter(self.is_active, tape.steps):
            self._visit(step.scope)
            if step.storage is not None:
                self._need(step.operands, step.scope)
            for x, _, needed in _rules(step):
                self._need(needed if id(x) in self.active else (), step.scope)

    def is_active(self, step: Step) -> bool:
        """Whether a gradient passes through the step, or ends at it."""
        return id(step.storage if step.name == "write" else step.value) in self.active

    def _visit(self, scope: Scope) -> None:
        if scope.parent is not None and scope not in self.visited:
            self.visited.add(scope)
            self._visit(scope.parent)
            self._need(scope.bounds, scope.parent)

    def _need(self, values: Sequence[Any], scope: Any) -> None:
        for step in (x.origin for x in values if getattr(x, "origin", None)):
            if step.scope is self._root:  # its code precedes the whole backward pass
                continue
            inner = scope
            while inner is not step.scope and inner.parent is not step.scope:
                inner = inner.parent
            if inner is not step.scope:
                self.imported[inner][step] = None
            if step not in self._planned and step.name != "index":
                self._planned.add(step)
                self._plan(step)

    def _plan(self, step: Step) -> None:
        if self._cost(step) > _MAX_RECOMPUTED and not self._is_free(step):
            self.pushed[step.scope][step] = None
            return
        self._need(step.operands, step.scope)
        for write in self._writes[id(step.storage)] if step.name == "read" else ():
            if write not in self.overwritten and step.number < _horizon(write):
                self._keep_overwritten(write)

    @staticmethod
    def _is_free(step: Step) -> bool:
        """Whether its operands take no more room than its result."""
        if step.function is None:
            return False
        scalar = not any(x.lanes or x.is_float for x in (step.value, *step.operands))
        return step.name in _FREE or scalar

    def _cost(self, step: Step) -> float:
        """How many operations it takes to compute a step's value again."""
        if step not in self._costs:
            if step.name == "read":
                self._costs[step] = 1 if self._can_read_again(step) else math.inf
            elif step.name in _COSTLY or _decides(step):
                self._costs[step] = math.inf
            else:
                local = [
                    x.origin for x in step.operands if x.origin and x.origin.scope is step.scope
                ]
                self._costs[step] = (step.name not in _FREE) + sum(map(self._cost, local))
        return self._costs[step]

    def _can_read_again(self, read: Step) -> bool:
        """Whether the entry is cheap to read, and stays as it is until the end of the scope."""
        array, writes = read.storage, self._writes[id(read.storage)]
        if not isinstance(array, Array) or (writes and not array.is_scratch):
            return False
        gathered = any(getattr(i, "lanes", False) for i in read.operands)
        return not gathered and not any(read.number < w.number < read.scope.end for w in writes)

    def _keep_overwritten(self, write: Step) -> None:
        with _insert_before(write.start):
            old = _entry(write.storage, write, write.operands).load(write.part)
        old.origin = Step("read", old)
        old.origin.scope, self.overwritten[write] = write.scope, old
        self.pushed[write.scope][old.origin] = None
        self._visit(write.scope)
        self._need(write.operands, write.scope)


def _entry(array: Array, step: Step, index: tuple[Any, ...]) -> Array:
    return (array.windows() if step.window else array).view(index)


def _decides(step: Step) -> bool:
    """Whether floats give an index or a condition. Computed again, they might round otherwise."""
    return not step.value.is_float and any(x.is_float for x in step.operands)


def _horizon(step: Step) -> int:
    """A number above those of all steps that can run before this one."""
    horizon, scope = step.number, step.scope
    while scope.parent is not None:
        horizon, scope = scope.end if len(scope.bounds) > 1 else horizon, scope.parent
    return horizon


@contextlib.contextmanager
def _insert_before(before: ir.Instruction) -> Iterator[None]:
    """Write into the forward pass. That cannot branch, and its indices are checked already."""
    trace = current()
    block, checks, trace.checks_bounds = trace.body.block, trace.checks_bounds, False
    trace.body.position_before(before)
    yield
    trace.body.position_at_end(block)
    trace.checks_bounds = checks


class Backward:
    """Emits the backward pass for a finished `tape`.

    `gradients` are the caller's arrays for the `inputs` and `outputs`, by the identity of each.
    The kernel returns `STACK_FULL` if the frames need `capacity` bytes or more.
    """

    def __init__(
        self, tape: Tape, schedule: Schedule, gradients: dict[int, Array], capacity: Value
    ) -> None:
        self._schedule, self._root, self._shadows = schedule, tape.root, dict(gradients)
        self._carried: dict[int, Variable] = {}  # adjoints of variables, and across scopes
        self._top = Variable("int64", lanes=False)
        self._frames = {s: self._layout(s) for s in schedule.pushed if s is not tape.root}
        largest = max([size for _, size in self._frames.values()], default=0)
        self._stack = current().allocate((capacity + largest).ir)
        with _insert_before(tape.start):
            self._top.set(0)
        for scope, (offsets, size) in self._frames.items():
            with _insert_before(scope.last_block.terminator):
                for step, offset in offsets.items():
                    self._store(step.value, offset)
                self._top.set(minimum(self._top + size, capacity))
        with when(self._top >= capacity):
            current().leave(STACK_FULL)
        for array in (step.storage for step in tape.steps if schedule.is_active(step)):
            if isinstance(array, Array) and id(array) not in self._shadows:
                is_complex = array.dtype != array.real_dtype
                shadow = scratch(array.shape, array.real_dtype, is_complex, array.lanes)
                self._shadows[id(array)] = shadow
                shadow.clear()
        current().flags += ("nsz",)
        self._scope(tape.root, collections.ChainMap(), None)

    def _layout(self, scope: Scope) -> tuple[dict[Step, int], int]:
        """The offsets in a scope's frame, and its size. Vectors stay aligned."""
        steps = sorted(self._schedule.pushed[scope], key=lambda step: -_size(step.value))
        *offsets, size = np.cumsum([0, *(_size(step.value) for step in steps)]).tolist()
        return dict(zip(steps, offsets, strict=True)), size + -size % (4 * WIDTH)

    def _place(self, frame: Value, offset: int, kind: ir.Type) -> ir.Value:
        b = current().body
        return b.bitcast(b.gep(self._stack, [b.add(frame.ir, I64(offset))]), kind.as_pointer())

    def _store(self, value: Value, offset: int) -> None:
        current().body.store(value.ir, self._place(self._top, offset, value.ir.type), align=1)

    def _scope(self, scope: Scope, outer: Any, index: Value | None) -> None:
        """Undo one turn. `known` holds the forward values that are at hand, by their steps."""
        known, adjoints = outer.new_child(), dict[int, Value]()
        offsets, size = self._frames.get(scope, ({}, 0))
        frame = self._top.set(self._top - size).get() if size else self._top

        def forward(x: Any) -> Any:
            step = getattr(x, "origin", None)
            if step is None or step.scope is self._root:
                return x
            if step not in known:
                if step in offsets:
                    place = self._place(frame, offsets[step], x.ir.type)
                    known[step] = Value(current().body.load(place, align=1), x.dtype)
                elif step.name == "read":
                    known[step] = entry(step.storage, step).load(step.part)
                elif step.name == "index":
                    known[step] = index
                else:
                    known[step] = step.function(*map(forward, step.operands))
            return known[step]

        def entry(array: Array, step: Step) -> Array:
            return _entry(array, step, tuple(map(forward, step.operands)))

        def add(x: Value, change: Value) -> None:
            if id(x) in self._schedule.active:
                change = spread(cast(change, x.dtype))
                adjoints[id(x)] = adjoints[id(x)] + change if id(x) in adjoints else change

        for item in reversed(scope.items):
            if isinstance(item, Scope):
                if item in self._schedule.visited:
                    for step in self._schedule.imported[item]:
                        forward(step.value)
                    self._undo_nested(item, known, [forward(x) for x in item.bounds])
                continue
            if item in self._schedule.overwritten:
                old = forward(self._schedule.overwritten[item])
                entry(item.storage, item).store(old, item.part)
            if not self._schedule.is_active(item):
                continue
            shadow = self._shadows.get(id(item.storage))
            if item.name == "write":
                if shadow is not None:
                    add(item.value, entry(shadow, item).take(item.part))
                else:
                    add(item.value, self._take(id(item.storage), item.value.dtype))
                continue
            if id(item.value) in self._carried:
                add(item.value, self._take(id(item.value), item.value.dtype))
            if (g := adjoints.pop(id(item.value), None)) is None:
                continue
            if shadow is not None:
                entry(shadow, item).accumulate(g, item.part)
            elif item.name == "read":
                self._carry(id(item.storage), g)
            for x, rule, needed in _rules(item):
                if id(x) in self._schedule.active:
                    add(x, rule(g, *map(forward, needed)))
        for key, g in adjoints.items():
            self._carry(key, g)

    def _undo_nested(self, scope: Scope, known: Any, bounds: list[Any]) -> None:
        if len(bounds) == 1:
            with when(bounds[0]):
                self._scope(scope, known, None)
            return
        start, stop, step = bounds
        last = start + (stop - 1 - start) // step * step if step > 1 else stop - 1
        index = var(last, "int64", lanes=False)
        for _ in loop(start, stop, step):
            self._scope(scope, known, index.get())
            index -= step

    def _variable(self, key: int, dtype: str) -> Variable:
        if key not in self._carried:
            self._carried[key] = Variable(dtype, lanes=True, zeroed=True)
        return self._carried[key]

    def _carry(self, key: int, change: Value) -> None:
        carried = self._variable(key, change.dtype)
        carried += change

    def _take(self, key: int, dtype: str) -> Value:
        """What has been carried, which is then zero again."""
        carried = self._variable(key, dtype)
        gradient = carried.get()
        carried.set(0.0)
        return gradient
