"""The way into a model's kernels from outside: the C functions, and an executable's start."""

from __future__ import annotations

from functools import partial

from nnjit.ir.kernel.linkage import BLOB_MARKER, ArchiveTable, blob_symbol
from nnjit.ir.kernel.program import Placement, Program
from nnjit.llvm.builder import Module, Pointer, bytes_constant
from nnjit.llvm.entry import abi
from nnjit.llvm.entry.binding import bound_blob, export_binding
from nnjit.llvm.entry.executable import define_executable
from nnjit.llvm.entry.meter import Measure, Meter
from nnjit.llvm.entry.sizes import export_output_shape
from nnjit.llvm.entry.state import export_reset
from nnjit.llvm.program.run import define_run


def generate(
    program: Program,
    placement: Placement,
    archive: ArchiveTable | None = None,
    *,
    is_zeros: bool = False,
    is_executable: bool = False,
    measure: Measure | None = None,
) -> Module:
    """The module of an artifact. Its blob is in `archive`, zeros, or else added to its object."""
    module = Module(
        program.name, program.target, optimize_size=program.optimize_size, is_linked=True
    )
    meter = Meter(module, program, measure) if measure else None
    kernels = define_run(module, program, placement, meter.after if meter else None)
    binder = export_binding(module, archive) if archive else None
    find_blob: abi.FindBlob
    if binder:
        find_blob = bound_blob
    elif not placement.blob_bytes:
        find_blob = partial(Pointer, name="null")
    elif is_zeros:
        find_blob = partial(Pointer, name=_zeros(module, placement.blob_bytes, program.align))
    else:
        find_blob = partial(Pointer, name=_section(module, placement.blob_bytes, program.align))

    if program.is_plain:
        infer = abi.export_run(module, program, kernels, find_blob)
    else:
        infer = abi.export_call(module, program, kernels, find_blob)
        export_reset(module, program)
        export_output_shape(module, program)
    if not program.symbols:
        infer = abi.export_infer(module, program, infer)
        abi.export_size(module, "input_size", program.inputs)
        abi.export_size(module, "output_size", program.outputs)
    if program.threads > 1:
        abi.export_stop(module, program)
    if is_executable:
        define_executable(module, program, infer, binder, meter)
    return module


def _zeros(module: Module, length: int, align: int) -> str:
    """If LLVM knew them for zeros, it would drop the work that they are there to time."""
    symbol, zeros = f"@{module.prefix}.placeholder", f"[{length} x i8] zeroinitializer"
    module.data(f"{symbol} = internal externally_initialized global {zeros}, align {align}")
    return symbol


def _section(module: Module, length: int, align: int) -> str:
    """An ELF object gains its section afterwards. Any other keeps room, to be written over."""
    symbol = f"@{blob_symbol(module.prefix)}"
    if module.target.object_format == "elf":
        module.data(f"{symbol} = external hidden constant [{length} x i8], align {align}")
    else:
        head, tail = f"[{len(BLOB_MARKER)} x i8]", f"[{max(length - len(BLOB_MARKER), 0)} x i8]"
        room = f"<{{{head}, {tail}}}> <{{{bytes_constant(BLOB_MARKER)}, {tail} zeroinitializer}}>"
        module.data(f"{symbol} = hidden externally_initialized constant {room}, align {align}")
    return symbol
