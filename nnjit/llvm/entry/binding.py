"""`bind_weights`: checks an archive in memory, and has the kernels read it where it lies."""

from __future__ import annotations

from dataclasses import dataclass

from nnjit.ir.graph.types import BOOL
from nnjit.ir.kernel.linkage import ARCHIVE_ALIGN, ArchiveTable
from nnjit.ir.kernel.program import Status
from nnjit.llvm.builder import Function, Module, Pointer, Variable
from nnjit.llvm.entry import plain
from nnjit.llvm.entry.containers import CONTAINERS, Container, require
from nnjit.llvm.entry.expected import each_tensor
from nnjit.llvm.entry.sha256 import has_digest


@dataclass(frozen=True)
class Binder:
    symbol: str
    """`i32 (ptr archive, size, i1 verify, ptr culprit)`, where `culprit` gets a tensor's name."""
    file_name: str


def bound_blob(code: Function) -> Pointer:
    blob = _binding(code).load_pointer()
    require(~blob.is_null(), Status.WEIGHTS_NOT_BOUND)
    return blob


def _binding(code: Function) -> Pointer:
    width = code.target.pointer_bytes
    return code.symbol(code.module.zeroed("binding", width, width))


def export_binding(module: Module, table: ArchiveTable) -> Binder:
    bind = _define_bind(module, table)
    for name, verify in (("bind_weights", True), ("bind_trusted_weights", False)):
        code = Function(module)
        archive = plain.span_parameter(code)
        code.return_(code.call(bind, *archive, code.constant(verify, BOOL), code.local("ptr")))
        plain.export(name, code)
    return Binder(bind, table.file_name)


def _define_bind(module: Module, table: ArchiveTable) -> str:
    code = Function(module)
    archive = plain.span_parameter(code)
    verify, culprit = code.parameter(BOOL), code.pointer_parameter()
    # A refused archive may have been written over the one that was bound.
    _binding(code).store(code.symbol("null"))
    require(~archive[0].is_null(), Status.ARCHIVE_MISSING)
    require(~plain.is_misaligned(archive[0], ARCHIVE_ALIGN), Status.MISALIGNED)
    for container in CONTAINERS:
        with code.when(plain.starts_with(archive, container.magic)):
            bind = _define_container(module, container, table)
            code.return_(code.call(bind, *archive, verify, culprit))
    code.return_(Status.ARCHIVE_MALFORMED)
    return plain.define("bind", code)


def _define_container(module: Module, kind: type[Container], table: ArchiveTable) -> str:
    code = Function(module)
    archive, size = plain.span_parameter(code)
    verify, culprit = code.parameter(BOOL), code.pointer_parameter()
    container, blob = kind(archive, size), Variable(code.size(0))
    with each_tensor(code, table.tensors) as tensor:
        culprit.store(tensor.name[0])
        offset, digest = container.find(tensor)
        require((offset % ARCHIVE_ALIGN).equals(0))
        # The kernels know each tensor's distance from the first.
        blob.value = tensor.offset.equals(0).select(offset, blob.value)
        is_in_place = (offset >= blob.value) & (offset - blob.value).equals(tensor.offset)
        require(is_in_place, Status.TENSOR_TYPE)
        with code.when(verify):
            require(has_digest((archive.at(offset), tensor.length), digest), Status.TENSOR_CHECKSUM)
    with code.when(verify):
        container.check_payload()
    _binding(code).store(archive.at(blob.value))
    code.return_(Status.OK)
    return plain.define(f"bind_{kind.__name__.lower()}", code)
