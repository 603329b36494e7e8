"""The LLVM function that is being written.

Its signature is `status(arguments, memory, capacity, progress)`. It returns 0 when it is done, a
failure, or the bytes of working memory that it needs if `capacity` is less. The threads share
`progress`: the next task, and whether to stop.
"""

import threading
from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from . import target

ENTRY = "run"  # the name of the function
OUT_OF_BOUNDS = -1  # the status after a bad index, if indices are checked
STACK_FULL = -2  # the status of a backward pass whose stack was too small
ALIGNMENT = 64  # of working memory, in bytes: one cache line

BYTES, I32, I64 = ir.IntType(8).as_pointer(), ir.IntType(32), ir.IntType(64)

_FLUSH_DENORMALS = 0x9FC0  # x86's default control word, with the flags FTZ and DAZ
_active = threading.local()


class Trace:
    """`body` writes the kernel, and `setup` what precedes it: sizes and working memory."""

    def __init__(self) -> None:
        self.module = ir.Module()
        self.module.triple = target.TRIPLE
        kind = ir.FunctionType(I64, [I64.as_pointer(), BYTES, I64, I64.as_pointer()])
        self._function = ir.Function(self.module, kind, ENTRY)
        self.arguments, self._memory, self._capacity, self.progress = self._function.args
        self.setup = ir.IRBuilder(self._function.append_basic_block())
        self._start = self._function.append_basic_block()
        self.body = ir.IRBuilder(self._start)
        self.checks_bounds = target.checks_bounds()
        # a·b + c may round once; NaN and infinity keep their meaning.
        self.flags: tuple[str, ...] = ("contract",)
        # Only in a backward pass: the `Tape`, and the current task with the address of their count.
        self.tape: Any = None
        self.task: tuple[Any, ir.Value] | None = None
        self._used = I64(ALIGNMENT)
        self._callers_mode = self.setup.alloca(I32)
        # This aligns the stack frame, so that spilled vectors do not straddle cache lines.
        self._callers_mode.align = ALIGNMENT
        if target.X86:  # TensorFlow's threads flush denormals and Python's do not: make all alike
            mode = self.setup.alloca(I32)
            self.setup.store(I32(_FLUSH_DENORMALS), mode)
            self._control_word("st", self._callers_mode)
            self._control_word("ld", mode)

    def __enter__(self) -> "Trace":
        _active.trace = self
        return self

    def __exit__(self, failure: Any, *_: Any) -> None:
        del _active.trace
        if failure is None:
            self.leave(0)
            with self.setup.if_then(self.setup.icmp_signed(">", self._used, self._capacity)):
                self.setup.ret(self._used)
            self.setup.branch(self._start)

    def allocate(self, size: ir.Value) -> ir.Value:
        """The address of `size` bytes. A gap follows, so that arrays differ in their cache sets."""
        b = self.setup
        skip = b.and_(b.ptrtoint(self._memory, I64), I64(ALIGNMENT - 1))
        address = b.gep(self._memory, [b.sub(self._used, skip)])
        self._used = b.add(self._used, b.and_(b.add(size, I64(2 * ALIGNMENT)), I64(-ALIGNMENT)))
        return address

    def intrinsic(self, name: str, result: ir.Type, operands: Sequence[ir.Value]) -> ir.Value:
        """Call one of LLVM's own functions."""
        kind = ir.FunctionType(result, [x.type for x in operands])
        function = self.module.globals.get(name) or ir.Function(self.module, kind, name)
        return self.body.call(function, operands)

    def leave(self, status: int) -> None:
        """Return from the kernel."""
        if target.X86:
            self._control_word("ld", self._callers_mode)
        self.body.ret(I64(status))

    def _control_word(self, action: str, place: ir.Value) -> None:
        self.intrinsic(f"llvm.x86.sse.{action}mxcsr", ir.VoidType(), [place])


def current() -> Trace:
    """The trace of this thread."""
    return _active.trace
