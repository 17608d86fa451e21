"""Loops over a ``range`` of 64-bit integers, in a fifth of the instructions that Numba writes.

The structs are Numba's, but the iterator compares with ``stop`` and counts nothing. A step of zero
gives an empty loop.
"""

from collections.abc import Sequence

from llvmlite import ir
from numba.core import cgutils

_INDEX = ir.IntType(64)


def new_range(builder: ir.IRBuilder, arguments: Sequence[ir.Value]) -> ir.Value:
    """The start, stop and step that one, two or three arguments of ``range`` stand for."""
    bounds = [_INDEX(0), *arguments] if len(arguments) == 1 else list(arguments)
    if len(bounds) == 2:
        bounds.append(_INDEX(1))
    return cgutils.pack_struct(builder, bounds)


def new_iterator(builder: ir.IRBuilder, bounds: ir.Value) -> ir.Value:
    """A pointer to the next value, the stop and the step, and Numba's unused pointer to a count."""
    start, stop, step = (builder.extract_value(bounds, position) for position in range(3))
    upcoming = cgutils.alloca_once_value(builder, start)
    return cgutils.pack_struct(builder, [upcoming, stop, step, upcoming.type(None)])


def advance(builder: ir.IRBuilder, iterator: ir.Value) -> ir.Value:
    """Take one step, and return the value before it and whether that lies in the range."""
    upcoming, stop, step = (builder.extract_value(iterator, position) for position in range(3))
    value = builder.load(upcoming)
    builder.store(builder.add(value, step, flags=["nsw"]), upcoming)

    def is_heading_for_stop(relation: str) -> ir.Value:
        has_direction = builder.icmp_signed(relation, _INDEX(0), step)
        return builder.and_(has_direction, builder.icmp_signed(relation, value, stop))

    is_valid = builder.or_(is_heading_for_stop("<"), is_heading_for_stop(">"))
    return cgutils.pack_struct(builder, [value, is_valid])
