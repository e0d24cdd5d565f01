"""Executables and shared libraries, by a linker alone: no C compiler and no system library."""

from __future__ import annotations

import importlib.util
import platform
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from nnjit.emit import image
from nnjit.emit.elf import empty_like
from nnjit.emit.helpers import helper_flags
from nnjit.emit.objects import ObjectFile
from nnjit.errors import Code, NnjitError, error
from nnjit.ir.kernel.linkage import start_symbol
from nnjit.ir.kernel.program import Program
from nnjit.targets import Target

_LOADERS = {
    "x86_64-unknown-linux-gnu": "/lib64/ld-linux-x86-64.so.2",
    "aarch64-unknown-linux-gnu": "/lib/ld-linux-aarch64.so.1",
    "armv7-unknown-linux-gnueabihf": "/lib/ld-linux-armhf.so.3",
    "armv6-unknown-linux-gnueabihf": "/lib/ld-linux-armhf.so.3",
    "armv7-unknown-linux-gnueabi": "/lib/ld-linux.so.3",
    "armv6-unknown-linux-gnueabi": "/lib/ld-linux.so.3",
    "riscv64-unknown-linux-gnu": "/lib/ld-linux-riscv64-lp64d.so.1",
}
# Before version 2.34, glibc kept threads in a library of their own.
_LIBRARIES = ("libc.so.6", "libpthread.so.0")


def find_linker() -> list[str] | None:
    package = importlib.util.find_spec("ziglang")
    folder = package and package.origin and Path(package.origin).parent
    if folder and (zig := shutil.which("zig", path=folder)):
        return [zig, "ld.lld"]
    found = shutil.which("ld.lld") or shutil.which("ld")
    return [found] if found else None


def linker_for(target: Target) -> list[str] | None:
    """LLD links for any machine, and the system's `ld` only for its own."""
    linker = find_linker()
    is_own = (sys.platform, platform.machine()) == (target.system, target.architecture)
    return linker if linker and (is_own or _is_lld(linker)) else None


def _is_lld(linker: Sequence[str]) -> bool:
    return Path(linker[-1]).name.lower().startswith("ld.lld")


def require_linker(target: Target) -> list[str]:
    if target.object_format != "elf":
        message = f"only Linux and bare-metal targets can be linked, not `{target.triple}`"
        raise error(Code.TARGET, message, hint="use `--emit lib`, and link it into your program")
    if linker := linker_for(target):
        return linker
    hint = "install the extra `link` with `pip install 'nnjit[link]'`, or use `--emit lib`"
    raise error(Code.MISSING_TOOL, f"no linker for `{target.triple}` was found", hint=hint)


def link_executable(program: Program, member: ObjectFile, folder: Path) -> Path:
    """Works in `folder`, and gives the file that it made there."""
    entry = f"--entry={start_symbol(program.name)}"
    if program.target.is_cortex_m:
        (folder / "image.ld").write_text(image.linker_script(program))
        try:
            return _link(program, member, folder, [entry, "-T", "image.ld", "--nmagic"])
        except NnjitError as failure:
            raise image.explained(failure, program) from None
    flags = ["-static"]
    if stand_ins := _stand_ins(program, member, folder):
        flags = ["-pie", f"--dynamic-linker={_LOADERS[program.target.triple]}", *stand_ins]
    return _link(program, member, folder, [entry, *flags])


def link_shared(program: Program, member: ObjectFile, folder: Path, name: str) -> Path:
    flags = ["-shared", "-Bsymbolic", "--no-undefined", f"--soname={name}"]
    return _link(program, member, folder, [*flags, *_stand_ins(program, member, folder)])


def _link(program: Program, member: ObjectFile, folder: Path, flags: Sequence[str]) -> Path:
    member.save(folder / "model.o")
    flags = [*flags, *helper_flags(program.target, member.undefined)]
    flags += ["--eh-frame-hdr"] * (program.target.system != "none")
    _run(program, folder, "-o", "linked", "model.o", "--gc-sections", "-z", "noexecstack", *flags)
    return folder / "linked"


def _stand_ins(program: Program, member: ObjectFile, folder: Path) -> Sequence[str]:
    """Libraries with the names of the C library and its thread functions, and no code."""
    if not any(call.shared for call in program.calls):
        return ()
    if program.target.triple not in _LOADERS:
        message = f"code with threads cannot be linked for `{program.target.triple}`"
        raise error(Code.TARGET, message, hint="use `--emit lib`, or `--threads 1`")
    symbols = " ".join(f"{name} = .;" for name in member.undefined if name[:2] != "__")
    (folder / "stand_in.ld").write_text(f"SECTIONS {{ .text : {{ {symbols} LONG(0) }} }}")
    (folder / "empty.o").write_bytes(empty_like(member.before))
    for name in _LIBRARIES:
        inputs = "-T", "stand_in.ld", "empty.o"
        _run(program, folder, "-shared", f"--soname={name}", "-o", name, *inputs)
    return _LIBRARIES


def _run(program: Program, folder: Path, *arguments: str) -> None:
    linker = require_linker(program.target)
    command = [*linker, *arguments]
    try:
        done = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True)
    except OSError as failure:
        raise error(Code.LINK, f"cannot start `{command[0]}`: {failure.strerror}") from None
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip() or f"exit status {done.returncode}"
        hint = "" if _is_lld(linker) else "`pip install 'nnjit[link]'` brings another linker"
        raise error(Code.LINK, f"linking `{program.name}` failed: {said}", hint=hint)
