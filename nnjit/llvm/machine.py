"""llvmlite's side: optimises a module, turns it into object code and loads that."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding

from nnjit.errors import Code, error
from nnjit.llvm.builder import Module
from nnjit.targets import Host, Target

# llvmlite locks each call, but one thread's calls must not mix with another's.
LOCK = threading.RLock()
# A fork waits for the holders, who would not be there in the child to finish and let go. llvmlite's
# own lock is also taken without ours, when its objects are dropped. Ours, listed last, comes first.
for _lock in (binding.ffi.lib._lock._lock, LOCK) if hasattr(os, "register_at_fork") else ():
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )
# Kernels are written in the order that fits the registers, and LLVM's schedulers would undo that.
# The switches are for the whole process, which other users of llvmlite share: so each is put back.
_SCHEDULERS = {"enable-misched": ("false", "true"), "pre-RA-sched": ("source", "default")}


@functools.cache
def host() -> Host:
    features = frozenset(name for name, has in binding.get_host_cpu_features().items() if has)
    return Host(binding.get_process_triple(), binding.get_host_cpu_name(), features)


@functools.cache
def _initialise() -> None:
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()


def _machine(target: Target) -> Any:
    _initialise()
    return binding.Target.from_triple(target.triple).create_target_machine(
        cpu="x86-64" if target.is_x86 else target.cpu,
        features="" if target.is_x86 else ",".join(target.features),
        opt=2,
        reloc="static" if target.is_microcontroller else "pic",
        codemodel="small",
        abiname=target.abi,
    )


def _optimised(module: Module, machine: Any) -> Any:
    try:
        parsed = binding.parse_assembly(module.text(), binding.create_context())
        parsed.data_layout = str(machine.target_data)
        parsed.verify()
    except RuntimeError as failure:
        raise error(Code.INTERNAL, f"LLVM rejects the generated code: {failure}") from None

    # Kernels arrive vectorised and unrolled, so LLVM only tidies them.
    tuning = binding.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_vectorization = tuning.slp_vectorization = False
    tuning.loop_unrolling = tuning.loop_interleaving = False
    with binding.create_pass_builder(machine, tuning) as builder:
        passes = builder.getModulePassManager()
        try:
            passes.run(parsed, builder)
        finally:
            # In llvmlite 0.50 another base class hides this method, so `close` frees nothing.
            binding.NewPassManager._dispose(passes)
            passes.detach()
    return parsed


@contextmanager
def _compiling(module: Module) -> Iterator[tuple[Any, Any]]:
    """The target machine and the optimised module."""
    with LOCK, _machine(module.target) as machine, _optimised(module, machine) as parsed:
        for switch, (wanted, _) in _SCHEDULERS.items():
            binding.set_option("nnjit", f"-{switch}={wanted}")
        try:
            yield machine, parsed
        finally:
            for switch, (_, usual) in _SCHEDULERS.items():
                binding.set_option("nnjit", f"-{switch}={usual}")


def object_code(module: Module) -> bytes:
    with _compiling(module) as (machine, parsed):
        return bytes(machine.emit_object(parsed))


def assembly(module: Module) -> str:
    with _compiling(module) as (machine, parsed):
        return str(machine.emit_assembly(parsed))


def optimised_text(module: Module) -> str:
    with _compiling(module) as (_, parsed):
        return str(parsed)


class LoadedObject:
    """Object code in this process, until this is dropped."""

    def __init__(self, code: bytes, target: Target) -> None:
        with LOCK:
            empty = binding.parse_assembly(f'target triple = "{target.triple}"')
            # LLVM's own memory manager may map the code beyond the 2 GiB that reach its constants.
            self._engine = binding.create_mcjit_compiler(empty, _machine(target), use_lmm=True)
            self._engine.add_object_file(binding.ObjectFileRef.from_data(code))
            self._engine.finalize_object()

    def address(self, symbol: str) -> int:
        with LOCK:
            return int(self._engine.get_function_address(symbol))
