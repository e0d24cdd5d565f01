"""Operators that move elements without changing them."""

from __future__ import annotations

import math
import shlex
from typing import Literal

from nnjit.errors import Code
from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import arange, iota, take, where
from nnjit.ir.graph.types import broadcast_shapes, require
from nnjit.ir.sizes import (
    UNBOUNDED,
    Dim,
    Size,
    at_most,
    equal,
    least,
    maximum,
    minimum,
    most,
    product,
    symbols_of,
)
from nnjit.parse.onnx.entries import as_value, size_of
from nnjit.parse.onnx.registry import Entries, Ints, Sizes, operator


@operator("Reshape", widens=False)
def reshape(x: Value, shape: Entries, *, allowzero: bool = False) -> Value:
    copies = [axis for axis, size in enumerate(shape) if size == 0 and not allowzero]
    require(
        max(copies, default=-1) < x.rank, f"cannot reshape {list(x.shape)} to a 0 in axis {copies}"
    )
    shape = [x.shape[axis] if axis in copies else size for axis, size in enumerate(shape)]
    sizes = [1 if isinstance(n, Value) else size_of(n) if isinstance(n, Dim) else n for n in shape]
    late = {axis: size for axis, size in enumerate(shape) if isinstance(size, Value)}
    return x.reshape(_found_shape(x, sizes, late, allowzero) if late else sizes)


def _found_shape(x: Value, sizes: list[Size], late: dict[int, Value], allowzero: bool) -> Sizes:
    """Fills in the `late` entries. The last follows from the others, which bounds their product."""
    for axis, entry in late.items():
        if axis < x.rank and not allowzero:
            late[axis] = where(entry.equals(0), x.shape[axis], entry)
    is_open, room = -1 in sizes, most(x.size) or UNBOUNDED
    missing = as_value(x.builder, x.size) / -math.prod(
        late.values(), start=as_value(x.builder, product(sizes))
    )
    for axis, entry in late.items():
        entry = entry if is_open else where(entry.equals(-1), missing, entry)
        sizes[axis] = size_of(entry, room, str(axis))
    if not is_open and x.size != 0:
        last = max(late)
        found, rest = sizes[last], product(sizes[:last] + sizes[last + 1 :])
        is_decided = least(x.size) or least(rest)
        sizes[last] = x.size // rest if is_decided else minimum(found, room // maximum(rest, 1))
        require(equal(found, sizes[last]), f"the shape does not fit {list(x.shape)}")
    return sizes


@operator("Flatten", widens=False)
def flatten(x: Value, *, axis: int = 1) -> Value:
    require(abs(axis) <= x.rank, f"{list(x.shape)} has no axis {axis}")
    return x.reshape((math.prod(x.shape[:axis]), math.prod(x.shape[axis:])))


@operator("Squeeze", widens=False)
def squeeze(x: Value, axes: Ints | None = None) -> Value:
    ones = {axis for axis, size in enumerate(x.shape) if size == 1}
    dropped = ones if axes is None else set(map(x.axis, axes))
    for axis, size in enumerate(x.shape):
        if axis in dropped:
            require(equal(size, 1), f"the axes {axes} of {list(x.shape)} are not all of size 1")
        elif axes is None and least(size) <= 1 <= most(size):
            _never_one(x, size)
    return functions.without_axes(x, dropped)


def _never_one(x: Value, size: Size) -> None:
    """A result has one rank for all sizes."""
    message = f"it names no axes, so its rank changes where {size} is 1"
    if any(symbol.is_found for symbol in symbols_of(size)):
        return require(at_most(1, maximum(size - 1, 1 - size)), message)
    flags = " ".join(sorted(f"--dim {shlex.quote(each.name)}=N" for each in symbols_of(size)))
    raise x.builder.error(Code.SYMBOLIC_DIMENSION, message, f"add {flags}, or raise the low bound")


@operator("Unsqueeze", widens=False)
def unsqueeze(x: Value, axes: Ints) -> Value:
    rank = x.rank + len(axes)
    added = {axis % rank for axis in axes if -rank <= axis < rank}
    require(len(added) == len(axes), f"{axes} are not distinct axes of a tensor of rank {rank}")
    sizes = iter(x.shape)
    return x.reshape(1 if axis in added else next(sizes) for axis in range(rank))


@operator("Transpose", widens=False)
def transpose(x: Value, *, perm: Ints | None = None) -> Value:
    return x.transpose(reversed(range(x.rank)) if perm is None else perm)


@operator("Expand", widens=False)
def expand(x: Value, shape: Entries) -> Value:
    olds = (1,) * len(shape) + x.shape
    sizes = []
    for axis, (old, new) in enumerate(zip(olds[x.rank :], shape, strict=True)):
        if isinstance(new, Value) and old != 1:
            found = size_of(where(new.equals(1), old, new), most(old), str(axis))
            require(equal(found, old), f"cannot expand an axis of {old} to another size")
            new = old
        sizes.append(size := size_of(new, role=str(axis)))
        if isinstance(old, Dim) and least(old) <= 1 and _has_more(size, old):
            x = _stretched(x, axis - len(shape), size)
    return x.broadcast(broadcast_shapes(x.shape, tuple(sizes)))


def _has_more(new: Size, old: Dim) -> bool:
    """Whether it is the old size plus another, as a prompt's length is with a cache's."""
    more = new - old
    return isinstance(more, Dim) and more.symbol is not None


def _stretched(x: Value, axis: int, size: Size) -> Value:
    """Along an axis whose size varies, and is 1 in every call in which it is not `size`."""
    old = x.shape[axis]
    require(equal((old - 1) * (size - old), 0), f"cannot expand an axis of {old} to {size}")
    return take(x, functions.minimum(arange(x.builder, size), old - 1), axis)


@operator("Tile", widens=False)
def tile(x: Value, repeats: Sizes) -> Value:
    require(len(repeats) == x.rank, f"has {len(repeats)} repeats for the axes of {list(x.shape)}")
    return functions.tile(x, repeats)


@operator("Concat", widens=False)
def concat(*parts: Value, axis: int) -> Value:
    return functions.concat(parts, axis)


@operator("DepthToSpace", widens=False)
def depth_to_space(x: Value, *, blocksize: int, mode: Literal["DCR", "CRD"] = "DCR") -> Value:
    batch, channels, height, width = x.shape
    depth, block = channels // blocksize**2, (blocksize, blocksize)
    if mode == "DCR":
        x = x.reshape((batch, *block, depth, height, width)).transpose((0, 3, 4, 1, 5, 2))
    else:
        x = x.reshape((batch, depth, *block, height, width)).transpose((0, 1, 4, 2, 5, 3))
    return x.reshape((batch, depth, height * blocksize, width * blocksize))


@operator("SpaceToDepth", widens=False)
def space_to_depth(x: Value, *, blocksize: int, mode: Literal["DCR", "CRD"] = "DCR") -> Value:
    batch, channels, height, width = x.shape
    rows, columns = height // blocksize, width // blocksize
    x = x.reshape((batch, channels, rows, blocksize, columns, blocksize))
    x = x.transpose((0, 3, 5, 1, 2, 4) if mode == "DCR" else (0, 1, 3, 5, 2, 4))
    return x.reshape((batch, channels * blocksize**2, rows, columns))


@operator("Trilu", widens=False)
def triangle(x: Value, k: Value | None = None, *, upper: bool = True) -> Value:
    diagonal, first = iota(x, -1) - iota(x, -2), 0 if k is None else k.reshape(())
    return where(diagonal >= first if upper else diagonal <= first, x, 0)
