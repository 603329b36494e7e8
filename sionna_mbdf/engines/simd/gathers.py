"""Memory access with an address for each lane: `start` plus the lane's entry of `shifts`.

Lanes go one by one, which is faster than the gather instructions of most CPUs. Each function is
written once into a kernel, and inlined by LLVM.
"""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir

from .target import WIDTH
from .trace import I32, I64, current


def _call(name: str, kind: ir.Type, write: Callable[..., Any], *operands: ir.Value) -> ir.Value:
    """Call the function that `write(builder, places, *values)` writes, for entries of a `kind`."""
    trace = current()
    name = f"{name}.{kind}.{operands[1].type.element}"
    if name not in trace.module.globals:
        result = ir.VoidType() if len(operands) > 2 else ir.VectorType(kind, WIDTH)
        signature = ir.FunctionType(result, [x.type for x in operands])
        function = ir.Function(trace.module, signature, name)
        function.linkage = "internal"
        function.attributes.add("alwaysinline")
        b, (start, shifts, *values) = ir.IRBuilder(function.append_basic_block()), function.args

        def places(backwards: bool = False) -> Iterator[tuple[ir.Value, ir.Value]]:
            for lane in map(I32, range(WIDTH)[:: -1 if backwards else 1]):
                address = b.gep(start, [b.zext(b.extract_element(shifts, lane), I64)])
                yield lane, b.bitcast(address, kind.as_pointer())

        returned = write(b, places, *values)
        b.ret_void() if values else b.ret(returned)
    return trace.body.call(trace.module.globals[name], operands)


def gather(start: ir.Value, shifts: ir.Value, kind: ir.Type, clear: bool = False) -> ir.Value:
    """Read. With `clear`, leave zeros, from the last lane to the first."""

    def write(b: ir.IRBuilder, places: Any) -> ir.Value:
        result = ir.VectorType(kind, WIDTH)(ir.Undefined)
        for lane, place in places(backwards=clear):
            result = b.insert_element(result, b.load(place, align=4), lane)
            if clear:
                b.store(kind(None), place, align=4)
        return result

    return _call("take" if clear else "gather", kind, write, start, shifts)


def scatter(start: ir.Value, shifts: ir.Value, value: ir.Value, add: bool = False) -> ir.Value:
    """Write, or `add` to what is there, from the first lane to the last."""

    def write(b: ir.IRBuilder, places: Any, value: ir.Value) -> None:
        for lane, place in places():
            entry = b.extract_element(value, lane)
            b.store(b.fadd(b.load(place, align=4), entry) if add else entry, place, align=4)

    return _call("add" if add else "scatter", value.type.element, write, start, shifts, value)
