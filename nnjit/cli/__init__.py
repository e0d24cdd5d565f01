"""The command line. A command is a module with `configure(parser)` and `run(arguments)`."""

from __future__ import annotations

import argparse
import atexit
import gc
import importlib
import io
import os
import re
import signal
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nnjit import __version__, files
from nnjit.errors import Code, NnjitError, did_you_mean, error

# Only the module of the command that runs is imported.
_COMMANDS = {
    "compile": ("compile", "Build an executable, a library or an object"),
    "run": ("run", "Run a model on input files"),
    "test": ("test", "Compare a model's results with the expected ones"),
    "inspect": ("inspect", "Show a model's layers and the memory that it needs"),
    "check": ("check", "Validate a model, and prove bounds on its outputs"),
    "bench": ("bench", "Time a model, or each of its kernels"),
    "import": ("import_", "Write an ONNX model as NNL source and weights"),
    "weights": ("weights", "Export, list or verify weight archives"),
    "targets": ("targets", "List the targets, and which this machine can link and run"),
}


class _Parser(argparse.ArgumentParser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> tuple[Any, list[str]]:
        """A command refuses what it does not know itself, to show its own usage and options."""
        arguments, unknown = super().parse_known_args(args, namespace)
        if unknown:
            flags = [flag for action in self._actions for flag in action.option_strings]
            hint = did_you_mean(unknown[0].partition("=")[0], flags) * unknown[0].startswith("-")
            self.error("; ".join(filter(None, (f"unexpected argument `{unknown[0]}`", hint))))
        return arguments, []


def build_parser(chosen: Sequence[str] = tuple(_COMMANDS)) -> argparse.ArgumentParser:
    """Only the chosen commands get their arguments."""
    parser = _Parser(
        "nnjit",
        description="Compile a neural network to native code.",
        epilog="`nnjit COMMAND --help` lists a command's options.",
        allow_abbrev=False,
    )
    parser.add_argument("-V", "--version", action="version", version=f"nnjit {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, (module_name, summary) in _COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, description=f"{summary}.", allow_abbrev=False
        )
        if name in chosen:
            module = importlib.import_module(f"nnjit.cli.{module_name}")
            module.configure(command)
            command.set_defaults(run=module.run)
    return parser


def main(words: Sequence[str] | None = None) -> int:
    """Runs the command line of this process, or else `words`, and gives the exit status."""
    if words is None:
        words = sys.argv[1:]
        _own_process()
    try:
        return _reported(words)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    finally:
        _flush_stdout()


def _flush_stdout() -> None:
    """What it will not take is dropped, or Python would complain of that on leaving."""
    try:
        print(end="", flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _own_process() -> None:
    # An exception unwinds through the code that removes unfinished files.
    for ending in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
        if signal.getsignal(ending) == signal.SIG_DFL:
            signal.signal(ending, lambda number, _: sys.exit(128 + number))
    # A compilation makes millions of objects and few cycles, so looking for those is mostly waste.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # Otherwise NumPy's threads spin once they have started, and slow whatever is being timed.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _reported(words: Sequence[str]) -> int:
    try:
        arguments = build_parser(words[:1]).parse_args(_with_signed_values(words))
        with files.sparing_inputs():
            status: int = arguments.run(arguments)
        return status
    except NnjitError as coded:
        failure = coded
    except MemoryError:
        failure = error(Code.LIMIT, "there is not enough memory for this model")
    except Exception as uncoded:
        if sys.flags.dev_mode:
            raise
        failure = _internal(uncoded)
    importlib.import_module("nnjit.cli.output").warn(failure.diagnostics)
    return 1


def _with_signed_values(words: Sequence[str]) -> list[str]:
    """Joins values such as `-1,1` and `-avx2` to their options, which argparse would not."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch("--[a-z-]+", joined[-1]) and re.match("-[^-oh]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _internal(failure: Exception) -> NnjitError:
    frame = traceback.extract_tb(failure.__traceback__)[-1]
    where = f"{Path(frame.filename).name}:{frame.lineno}"
    hint = "this is a bug in nnjit; `python -X dev -m nnjit ...` shows more"
    return error(Code.INTERNAL, f"{type(failure).__name__} at {where}: {failure}", hint=hint)
