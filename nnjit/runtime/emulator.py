"""An executable for another machine, run under QEMU."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path

import numpy as np

from nnjit.errors import Code, NnjitError, error
from nnjit.ir.graph.sizing import sizes_of_inputs, with_sizes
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
    """Takes arrays of the program's types, at any sizes. An archive lies beside the executable.

    A model with state is one stream. Each start of QEMU runs its earlier frames again, so `stream`
    is much quicker than many calls.
    """

    program: Program
    executable: Path
    _earlier: list[Sequence[Array]] = field(default_factory=list)

    def __call__(self, inputs: Sequence[Array]) -> list[Array]:
        return self.stream([inputs])[0]

    def stream(self, frames: Sequence[Sequence[Array]]) -> list[list[Array]]:
        """The outputs for each set of inputs in turn. If one fails, the state takes none."""
        skipped, every = len(self._earlier), [*self._earlier, *frames]
        if any(self._request(inputs) for inputs in every):
            answers = self._answers(self._run(every))
        elif self.program.state:
            message = f"`{self.program.name}` has no input to tell an executable when to step"
            raise error(Code.INPUT, message, hint="run it on this machine, or use `--emit lib`")
        else:
            answers = self._answers(self._run(every[:1])) * len(every)
        if len(answers) != len(every):
            message = f"expected {len(every)} results from QEMU, found {len(answers)}"
            raise error(Code.EXECUTION, message)
        if self.program.state:
            self._earlier.extend([array.copy() for array in inputs] for inputs in frames)
        return answers[skipped:]

    def reset(self) -> None:
        self._earlier.clear()

    def _request(self, inputs: Sequence[Array]) -> bytes:
        types = [(x.name, x.type) for x in self.program.inputs] if self.program.symbols else []
        sizes = sizes_of_inputs(types, [array.shape for array in inputs] if types else [])
        entries = np.array([sizes.get(symbol.name, 0) for symbol in self.program.symbols], I32)
        return b"".join(array.tobytes() for array in (entries, *inputs))

    def _answers(self, data: bytes) -> list[list[Array]]:
        """Those that are whole."""
        names, answers, end = [symbol.name for symbol in self.program.symbols], [], 0
        while (first := end + len(names) * I32.itemsize) <= len(data):
            sizes = dict(zip(names, np.frombuffer(data[end:first], I32).tolist(), strict=True))
            types = [with_sizes(buffer.type, sizes) for buffer in self.program.outputs]
            *starts, end = accumulate((type.bytes for type in types), initial=first)
            if end > len(data):
                break
            pairs = zip(types, starts, strict=True)
            arrays = (np.frombuffer(data[at : at + x.bytes], x.dtype) for x, at in pairs)
            answers.append([x.reshape(y.shape).copy() for x, y in zip(arrays, types, strict=True)])
            if end == len(data):
                break
        return answers

    def measure(self, inputs: Sequence[Array]) -> Reading:
        """Needs an executable with a meter. Any state is fresh."""
        if not self.program.target.is_cortex_m:
            return self._trace(inputs)
        data = self._run([inputs], "-icount", f"shift={_TIME_SHIFT}")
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
                self._run([inputs], *trace.FLAGS, "-D", f"/dev/fd/{writing}", shared=[writing])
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

    def _run(
        self, frames: Sequence[Sequence[Array]], *flags: str, shared: Sequence[int] = ()
    ) -> bytes:
        command, folder = self._command(*flags), self.executable.parent
        # A file, since semihosting cannot tell an interrupted read from the end of the input.
        with (folder / "input").open("w+b") as file:
            file.writelines(map(self._request, frames))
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
            raise self._size_failure(frames[len(self._answers(done.stdout))], np.array(found, I32))
        if coded := re.search(r"(?m)^error\[(E\d+)\]: (.*)", said):
            raise error(Code(coded[1]), coded[2])
        raise error(Code.EXECUTION, f"`{self.program.name}` failed under QEMU: {said}")

    def _size_failure(self, inputs: Sequence[Array], entries: Array) -> NnjitError:
        lengths = [int(entries[self.program.symbols.index(x)]) for x in self.program.state.lengths]
        try:
            CallSizes.of(self.program, [array.shape for array in inputs], lengths)
        except NnjitError as failure:
            return failure
        return size_failure(self.program, entries)
