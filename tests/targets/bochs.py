"""Runs x86 objects on a Tiger Lake that Bochs emulates, since QEMU has no AVX-512."""

import io
import itertools
import os
from dataclasses import replace

import numpy as np

from nnjit import compiler
from nnjit.emit.paths import KINDS, Paths
from nnjit.ir.sizes import rounded_up
from nnjit.options import Options
from tests import needs
from tests.artifacts import output_of

RESULTS = 0x100000

# There is no BIOS: this goes from reset to 64-bit mode, with RAM and ROM mapped as they lie.
_START = """
.section .rom, "ax"
.code16
reset:  lgdtl %cs:table - reset
        movl $0x40620, %eax; mov %eax, %cr4  # wide page tables, SSE and XSAVE
        movl $pages, %eax; mov %eax, %cr3
        mov $0xc0000080, %ecx; rdmsr; bts $8, %eax; wrmsr
        mov $0x80000023, %eax; mov %eax, %cr0
        ljmpl $8, $wide
.code64
wide:   xor %ecx, %ecx; xor %edx, %edx; mov $0xe7, %eax; xsetbv
        # Bochs lays out RAM as it is first touched, and has loaded the image as if in order.
        mov $ram_start, %eax
touch:  mov (%rax), %ecx; add $4096, %eax; cmp $ram_end, %eax; jb touch
        mov $0x90000, %esp; mov $start, %eax; jmp *%rax
table:  .word 15
        .long segments
segments: .quad 0, 0x00209b0000000000
.align 4096
pages:  .quad directory + 0x63
.align 4096
directory: .quad 0xe3, 0, 0, 0xc00000e3
.org 0xfff0
.code16
        jmp reset
.org 0x10000

.text
.code64
start:
"""
_LAYOUT = """SECTIONS {{
    .ram {address} : {{ ram_start = .; *(.text* .rodata* .eh_frame .data* .bss*) ram_end = .; }}
    .rom 0xffff0000 : {{ *(.rom) }}
}}"""
_MACHINE = """
megs: 1024
cpu: model=tigerlake, reset_on_triple_fault=0
romimage: file=rom
vgaromimage: file=video
optramimage1: file=ram, address={address}
display_library: term
magic_break: enabled=1
speaker: enabled=0
sound: driver=dummy
log: log
"""


def run(cases, folder, **options):
    """The outputs of each (model, inputs), all from one boot."""
    bochs = needs.tool("bochs")
    # A model's results are its status, inverted, and then its outputs.
    sizes = (8 + rounded_up(sum(x.type.bytes for x in model.outputs), 8) for model, _ in cases)
    *places, end = itertools.accumulate(sizes, initial=RESULTS)
    lines = [_START]
    for at, ((model, inputs), place) in enumerate(zip(cases, places, strict=True)):
        paths = Paths(KINDS["obj"], folder / f"m{at}.o")
        compiler.write(replace(model, name=f"m{at}"), Options(**options), paths)
        (folder / f"x{at}").write_bytes(b"".join(x.tobytes() for x in inputs))
        lines += [
            f'.data; .align 8; x{at}: .incbin "x{at}"; .text',
            f"mov $x{at}, %edi; mov ${place + 8}, %esi; call m{at}_infer",
            f"not %eax; mov %eax, {place}",
        ]
    address = rounded_up(end, 2**20)
    texts = {
        "start.s": "\n".join([*lines, "xchg %bx, %bx  # stops Bochs", ""]),
        "image.ld": _LAYOUT.format(address=address),
        "video": "\0" * 512,
        "machine": _MACHINE.format(address=hex(address)),
        "orders": f'c\nwritemem "results" {RESULTS} {end - RESULTS}\nq\n',
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    for command in (
        "as start.s -o start.o",
        "ld -T image.ld -o image start.o " + " ".join(f"m{at}.o" for at in range(len(cases))),
        "objcopy -O binary -j .rom image rom",
        "objcopy -O binary -j .ram image ram",
        f"{bochs} -q -f machine -rc orders",
    ):
        output_of(*command.split(), cwd=folder, timeout=300, env=os.environ | {"TERM": "vt100"})
    results = (folder / "results").read_bytes()
    pairs = zip(cases, places, strict=True)
    return [_outputs(model, io.BytesIO(results[at - RESULTS :])) for (model, _), at in pairs]


def _outputs(model, stream):
    assert stream.read(8)[:4] == b"\xff" * 4, "the inference failed"
    types = (tensor.type for tensor in model.outputs)
    return [np.frombuffer(stream.read(x.bytes), x.dtype).reshape(x.shape) for x in types]
