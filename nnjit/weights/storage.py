"""The storage policy: which constants go into the code, and where the others lie in one blob."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import TypeAlias
from weakref import WeakValueDictionary

import numpy as np

from nnjit import limits, pages
from nnjit.errors import Code, error
from nnjit.ir.graph.types import Array
from nnjit.ir.kernel.expression import Buffer
from nnjit.ir.kernel.linkage import ARCHIVE_ALIGN
from nnjit.ir.kernel.program import Placement, Program
from nnjit.ir.sizes import rounded_up
from nnjit.weights.formats.stored import as_bytes

# Leaves an artifact room for its workspace.
_MOST_ZEROS = limits.STATIC.most * 3 // 4
_SAMPLE_BYTES = 2**16

Write: TypeAlias = Callable[[memoryview], object]
Residents: TypeAlias = WeakValueDictionary[Hashable, Array]
"""Packed tensors in this process, by a sample of their bytes, for as long as any code uses them."""


def place(
    program: Program,
    mode: str,
    inline_limit: int,
    write: Write,
    find: Callable[[Array], int | None] = lambda data: None,
) -> Placement:
    """Reads each constant once, and passes the blob's bytes to `write` in order.

    Those that `find` has an offset for are there already. The blob of an archive or a placeholder
    has only weights, and its layout depends on no value: those are not read, nor anything written.
    """
    is_external = mode in ("archive", "placeholder")
    most = {"inline": program.weight_bytes, "section": 0}.get(mode, inline_limit)

    def is_inline(buffer: Buffer) -> bool:
        if is_external:
            return not (program.constants[buffer].learned and buffer.type.bytes)
        return buffer.type.bytes <= most

    inlined = list(filter(is_inline, program.constants))
    others = [buffer for buffer in program.constants if not is_inline(buffer)]
    _check_inline(program, inlined, mode)
    inline = {buffer: packed(program, buffer).tobytes() for buffer in inlined}
    if not is_external:
        return Placement(inline, *_stream(program, others, write, find))
    is_cramped = program.target.is_microcontroller or program.weight_bytes > _MOST_ZEROS
    if mode == "placeholder" and is_cramped:
        # These zeros take RAM, so all the weights share those of the largest.
        largest = max((buffer.type.bytes for buffer in others), default=0)
        return Placement(inline, dict.fromkeys(others, 0), largest)
    align = ARCHIVE_ALIGN if mode == "archive" else program.tensor_align
    return Placement(inline, *_end_to_end(sorted(others, key=lambda x: x.name), align))


def place_in_memory(
    program: Program, mode: str, inline_limit: int, residents: Residents | None = None
) -> tuple[Placement, Array]:
    """The placement and its blob, for code in this process. An archive's blob is left empty."""
    # Pages that are never written cost nothing, so there is room for the worst case.
    room = program.weight_bytes + program.align * len(program.constants)
    try:
        memory = pages.zeroed(room, program.align)
    except OSError:
        message = f"no memory for the {program.weight_bytes:,} bytes of weights in `{program.name}`"
        raise error(Code.LIMIT, message, hint="`--weights-mode archive` maps them") from None
    end = 0

    def write(data: memoryview) -> None:
        nonlocal end
        start, end = end, end + len(data)
        memory.data[start:end] = data

    kept: list[Array] = []

    def find(data: Array) -> int | None:
        """An offset may lead out of this blob, and into another."""
        if residents is None or not data.size:
            return None
        earlier = residents.get(key := _sample(data))
        if earlier is not None and np.array_equal(earlier, data):
            kept.append(earlier)
            return int(earlier.ctypes.data - memory.ctypes.data)
        start = rounded_up(end, program.tensor_align)
        kept.append(residents.setdefault(key, memory[start : start + data.size]))
        return None

    placement = place(program, mode, inline_limit, write, find)
    return replace(placement, kept=tuple(kept)), memory[: placement.blob_bytes]


def packed(program: Program, buffer: Buffer) -> Array:
    data = as_bytes(program.constants[buffer].read())
    if data.size != buffer.type.bytes:
        message = f"`{buffer.name}` was packed into {data.size:,} bytes, expected {buffer.type}"
        raise error(Code.INTERNAL, message)
    return data


def _check_inline(program: Program, buffers: Iterable[Buffer], mode: str) -> None:
    total, most = sum(buffer.type.bytes for buffer in buffers), limits.INLINE_BYTES.most
    if total > most:
        message = f"`{program.name}` would have {total:,} bytes of constants in its code"
        others = (other for other in ("auto", "section", "archive") if other != mode)
        hint = "use `--weights-mode` " + " or ".join(f"`{other}`" for other in others)
        raise error(Code.LIMIT, f"{message}; the limit is {most:,}", hint=hint)


def _end_to_end(buffers: Iterable[Buffer], align: int) -> tuple[dict[Buffer, int], int]:
    offsets, end = {}, 0
    for buffer in buffers:
        offsets[buffer] = rounded_up(end, align)
        end = offsets[buffer] + buffer.type.bytes
    return offsets, end


def _sample(data: Array) -> Hashable:
    return data.size, hashlib.sha256(data[:: data.size // _SAMPLE_BYTES | 1].tobytes()).digest()


def _stream(
    program: Program, buffers: Iterable[Buffer], write: Write, find: Callable[[Array], int | None]
) -> tuple[dict[Buffer, int], int]:
    """Writes each distinct tensor once. One that another resembles is read again, to compare."""
    offsets: dict[Buffer, int] = {}
    by_sample: dict[Hashable, Buffer] = {}
    end = 0
    for buffer in buffers:
        data = packed(program, buffer)
        first = by_sample.setdefault(_sample(data), buffer)
        if first is not buffer and np.array_equal(packed(program, first), data):
            offsets[buffer] = offsets[first]
        elif (offset := find(data)) is not None:
            offsets[buffer] = offset
        else:
            offsets[buffer] = rounded_up(end, program.tensor_align)
            write(memoryview(bytes(offsets[buffer] - end)))
            write(data.data)
            end = offsets[buffer] + data.size
        del data  # Before the next is read, so that they are not resident together.
    return offsets, end
