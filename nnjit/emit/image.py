"""The layout of a Cortex-M image on QEMU's board for its core."""

from __future__ import annotations

import re

from nnjit.errors import Code, NnjitError, error
from nnjit.ir.kernel.linkage import VECTORS_SECTION, ImageSymbol
from nnjit.ir.kernel.program import Program
from nnjit.targets.boards import board_for


def linker_script(program: Program) -> str:
    """The stack comes first in RAM, so that it faults if it overflows."""
    board = board_for(program.target)
    flash, ram = board.flash, board.ram
    return f"""
        MEMORY {{
            vectors (r) : ORIGIN = {board.vectors}, LENGTH = 64
            flash (rx) : ORIGIN = {flash.start + 64}, LENGTH = {flash.bytes - 64}
            RAM (rw) : ORIGIN = {ram.start}, LENGTH = {ram.bytes}
        }}
        SECTIONS {{
            {VECTORS_SECTION} : {{ KEEP(*({VECTORS_SECTION})) }} > vectors
            .text : {{ *(.text .text.* .rodata .rodata.*) }} > flash
            .bss (NOLOAD) : {{
                {ImageSymbol.STACK_BOTTOM} = .;
                . += {min(ram.bytes // 8, 16384)};
                {ImageSymbol.STACK_TOP} = .;
                *(.bss .bss.*)
                . = ALIGN(4);
                {ImageSymbol.FREE} = .;
            }} > RAM
            {ImageSymbol.RAM_END} = {ram.start + ram.bytes};
            /DISCARD/ : {{ *(.ARM.exidx*) }}
        }}
    """


def explained(failure: NnjitError, program: Program) -> NnjitError:
    """The linker's failure, in plain words if it is that the image does not fit."""
    found = re.search(r"region .(flash|RAM)\W+overflowed by (\d+) bytes", str(failure))
    if not found:
        return failure
    board = board_for(program.target)
    has = (board.flash if found[1] == "flash" else board.ram).bytes
    message = f"`{program.name}` needs {has + int(found[2]):,} bytes of {found[1]}"
    bounds = "lower bounds, " if program.symbols and found[1] == "RAM" else ""
    hint = f"try {bounds}`--precision int8` or another core; `--emit lib` builds for any chip"
    return error(Code.LIMIT, f"{message}; QEMU's board {board.name} has {has:,}", hint=hint)
