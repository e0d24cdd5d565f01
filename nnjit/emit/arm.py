"""What a 32-bit Arm object needs done to it, so that it links into any program that can run it."""

from __future__ import annotations

import struct

from nnjit.emit.elf import Elf
from nnjit.targets import Target

_ATTRIBUTES = 0x7000_0003
# Tag_ABI_VFP_args, and its value for code that suits both ways of passing floats.
_EITHER_FLOAT_ABI = bytes([28, 3])
# Where the section gives the length of its one vendor's part, and of that part's one list.
_LENGTHS = (1, 12)
_PERSONALITIES = [f"__aeabi_unwind_cpp_pr{number}" for number in range(3)]


def amended(elf: Elf, target: Target) -> Elf:
    # Unwind tables name these only to draw them from a library. An unwinder brings its own.
    for name in _PERSONALITIES:
        if index := elf.undefined().get(name):
            elf.drop_symbol(index)
    # Yocto and OpenWrt say `gnueabi` of hard-float systems too, and GCC `arm-none-eabi` of all.
    # No function of a model takes a float, and libgcc's helpers are called alike in either ABI.
    if target.triple.endswith("hf") or (target.is_cortex_m and not target.is_assumed):
        return elf
    section = elf.sections["type"].tolist().index(_ATTRIBUTES)
    attributes = bytearray(elf.contents(section) + _EITHER_FLOAT_ABI)
    for at in _LENGTHS:
        (length,) = struct.unpack_from("<I", attributes, at)
        struct.pack_into("<I", attributes, at, length + len(_EITHER_FLOAT_ABI))
    return elf.with_contents(section, bytes(attributes))
