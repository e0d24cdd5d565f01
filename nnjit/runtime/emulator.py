"""An executable for another machine, run under QEMU."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

import numpy as np

from nnjit.errors import Code, error
from nnjit.ir.graph.sizing import with_sizes
from nnjit.ir.graph.types import I32, Array
from nnjit.ir.kernel.program import Program
from nnjit.runtime import trace
from nnjit.runtime.sizes import CallSizes, size_failure
from nnjit.targets import Target
from nnjit.targets.boards import board_for

_USER_MODE = {
    **{name: name for name in ("aarch64", "riscv64", "x86_64")},
    **dict.fromkeys(("armv5te", "armv6", "armv7"), "arm"),
}
# Each instruction takes 2⁶ ns, which is at least one tick of every board's timer.
_TIME_SHIFT = 6
_SIZE_LINE = re.compile(r"(?m)^  `.*` = (-?\d+), bounds \d+\.\.\d+$")


def emulator_name(target: Target) -> str | None:
    if target.is_cortex_m:
        return "qemu-system-arm"
    machine = _USER_MODE.get(target.architecture)
    return f"qemu-{machine}" if machine and target.system == "linux" else None


def emulator_package(target: Target) -> str:
    return "qemu-system-arm" if target.is_cortex_m else "qemu-user"


def find_emulator(target: Target) -> str | None:
    name = emulator_name(target)
    return name and (shutil.which(name) or shutil.which(f"{name}-static"))


def find_c_library(target: Target) -> Path | None:
    """The root under which a cross toolchain keeps it."""
    root = Path("/usr", target.toolchain)
    return root if (root / "lib/libc.so.6").exists() else None


def require_emulator(target: Target) -> str:
    if not (name := emulator_name(target)):
        message = f"code for `{target.triple}` can be built here, but not run"
        raise error(Code.TARGET, message, hint="`nnjit targets` lists what can be run")
    if found := find_emulator(target):
        return found
    hint = f"install QEMU; Debian and Ubuntu call this package `{emulator_package(target)}`"
    raise error(Code.MISSING_TOOL, f"running code for {target.triple} needs `{name}`", hint=hint)


@dataclass(frozen=True)
class Reading:
    """Of one inference. `calls` has the instructions of each, if the executable is a profile."""

    instructions: int
    calls: tuple[int, ...]
    stack_bytes: int | None = None


@dataclass(frozen=True)
class Emulated:
    """Takes arrays of the program's types, at any sizes. An archive lies beside the executable."""

    program: Program
    executable: Path

    def __call__(self, inputs: Sequence[Array]) -> list[Array]:
        data, first = self._run(inputs), len(self.program.symbols) * I32.itemsize
        entries = np.frombuffer(data[:first].ljust(first, b"\0"), I32).tolist()
        sizes = dict(zip((symbol.name for symbol in self.program.symbols), entries, strict=True))
        types = [with_sizes(buffer.type, sizes) for buffer in self.program.outputs]
        starts = [*accumulate((type.bytes for type in types), initial=first)]
        if len(data) != starts[-1]:
            raise error(Code.EXECUTION, f"expected {starts[-1]} bytes from QEMU, found {len(data)}")
        return [
            np.frombuffer(data, type.dtype, type.size, start).reshape(type.shape).copy()
            for type, start in zip(types, starts, strict=False)
        ]

    def measure(self, inputs: Sequence[Array]) -> Reading:
        """Needs an executable with a meter."""
        if not self.program.target.is_cortex_m:
            return self._trace(inputs)
        data = self._run(inputs, "-icount", f"shift={_TIME_SHIFT}")
        stack, idle, *laps = np.frombuffer(
            data, "<u8", int.from_bytes(data[:8], "little"), 8
        ).tolist()
        rate = board_for(self.program.target).hertz * 2**_TIME_SHIFT / 1e9
        counts = [max(0, round((ticks - idle) / rate)) if ticks else 0 for ticks in laps]
        return Reading(sum(counts), tuple(counts[:-1]), stack)

    def _trace(self, inputs: Sequence[Array]) -> Reading:
        """The log runs to gigabytes, so it is read as it is written."""
        reading, writing = os.pipe()
        with open(reading, "rb") as log, ThreadPoolExecutor(1) as pool:
            counting = pool.submit(trace.count_laps, log)
            try:
                self._run(inputs, *trace.FLAGS, "-D", f"/dev/fd/{writing}", shared=[writing])
            finally:
                os.close(writing)
            laps = counting.result()
        del laps[0]
        if not laps.total():
            raise error(Code.MISSING_TOOL, "this build of QEMU cannot list instructions")
        calls = (laps[2 + at] for at in range(len(self.program.calls)))
        return Reading(laps.total(), tuple(calls) if len(laps) > 1 else ())

    def _command(self, *flags: str) -> list[str]:
        """To be run in the executable's folder."""
        target, name = self.program.target, f"./{self.executable.name}"
        if not target.is_cortex_m:
            return [require_emulator(target), *self._libraries(), *flags, name]
        board = "-machine", board_for(target).name, "-nodefaults", "-display", "none"
        return [require_emulator(target), *board, "-semihosting", *flags, "-kernel", name]

    def _libraries(self) -> Sequence[str]:
        """Only code with threads needs the C library of its machine."""
        target = self.program.target
        if not any(call.shared for call in self.program.calls):
            return ()
        if not (root := find_c_library(target)):
            message = (
                f"running code with threads under QEMU needs the C library of {target.toolchain}"
            )
            hint = f"install `gcc-{target.toolchain}`, or leave out `--threads`"
            raise error(Code.MISSING_TOOL, message, hint=hint)
        return "-L", str(root)

    def _run(self, inputs: Sequence[Array], *flags: str, shared: Sequence[int] = ()) -> bytes:
        command, folder = self._command(*flags), self.executable.parent
        shapes = [array.shape for array in inputs] if self.program.symbols else ()
        sizes = CallSizes.of(self.program, shapes).entries
        # A file, since semihosting cannot tell an interrupted read from the end of the input.
        with (folder / "input").open("w+b") as file:
            file.writelines(array.tobytes() for array in (sizes, *inputs))
            file.seek(0)
            try:
                done = subprocess.run(
                    command, cwd=folder, stdin=file, capture_output=True, pass_fds=shared
                )
            except OSError as failure:
                message = f"cannot start `{command[0]}`: {failure.strerror}"
                raise error(Code.EXECUTION, message) from None
        if not done.returncode:
            return done.stdout
        said = done.stderr.decode(errors="replace").strip() or f"exit status {done.returncode}"
        if found := _SIZE_LINE.findall(said):
            raise size_failure(self.program, np.array(found, I32))
        if coded := re.search(r"(?m)^error\[(E\d+)\]: (.*)", said):
            raise error(Code(coded[1]), coded[2])
        raise error(Code.EXECUTION, f"`{self.program.name}` failed under QEMU: {said}")
