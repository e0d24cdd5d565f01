"""What stops a sound model from being built: its own config, the tools, and its size."""

from __future__ import annotations

from nnjit import limits
from nnjit.emit.link import require_linker
from nnjit.emit.paths import Kind
from nnjit.errors import Code, Diagnostic, error
from nnjit.ir.graph.model import Model
from nnjit.ir.kernel.program import Placement, Program
from nnjit.targets import Host, Target, runs_on

_LARGE = 256 * 2**20


def check_kind(kind: Kind, model: Model, target: Target) -> None:
    if kind.name == "exe" and not model.settings.has_stdio:
        message = 'an executable needs stdin and stdout, but the config says `io: "none"`'
        hint = 'use `--emit lib` or `--emit obj`, or set `io: "stdio"`'
        raise error(Code.CONFIG, message, model.settings.place, hint)
    if kind.name == "shared" and target.system == "none":
        message = f"`{target.triple}` has no system to load a shared library"
        raise error(Code.TARGET, message, hint="use `--emit lib`, and link it into your program")
    if kind.is_linked:
        require_linker(target)


def check_threads(target: Target, threads: int) -> None:
    if threads > 1 and target.system != "linux":
        message = f"threads need Linux, and the target is `{target.triple}`"
        raise error(Code.TARGET, message, hint="leave out `--threads`")


def check_host(target: Target, host: Host) -> None:
    if not runs_on(target, host):
        message = f"this CPU, {host.cpu}, cannot run code for {target.description}"
        raise error(Code.TARGET, message, hint="`nnjit targets` lists what it can run")


def _has_static_workspace(program: Program, kind: Kind) -> bool:
    """And a static state. A library's are those of `infer`, which it lacks if sizes vary."""
    return kind.name == "exe" or not program.symbols


def check_reach(program: Program, kind: Kind, weights_mode: str) -> None:
    """Code finds its static data by 32-bit offsets. This reads no weight, so it is quick."""
    weights = 0 if weights_mode in ("archive", "placeholder") else program.weight_bytes
    rest, most = program.ram_bytes, limits.STATIC.most
    static = rest if _has_static_workspace(program, kind) else 0
    smaller = "lower the bounds of `--dim`" if program.symbols else "use smaller inputs"
    if static + weights > most:
        message = f"`{program.name}` needs {static + weights:,} bytes of static memory"
        hint = "use `--weights-mode archive`" if static <= most else smaller
        raise error(Code.LIMIT, f"{message}; an artifact can address {most:,}", hint=hint)
    if rest + program.weight_bytes > 2 ** (8 * program.target.pointer_bytes - 1):
        message = f"`{program.name}` needs {rest + program.weight_bytes:,} bytes of memory"
        raise error(Code.LIMIT, f"{message}, too many for a 32-bit target", hint=smaller)


def check_memory_limit(model: Model, program: Program, weight_bytes: int) -> None:
    limit, state = model.settings.memory_limit, program.state.bytes
    total = weight_bytes + state + program.plan.bytes
    if limit is not None and total > limit:
        parts = f"{weight_bytes:,} of weights" + f", {state:,} of state" * bool(state)
        parts += f" and {program.plan.bytes:,} of workspace"
        message = f"`{model.name}` needs {total:,} bytes, {parts}; its `memory_limit` is {limit:,}"
        hint = "raise the limit, or try `--optimize size` or `--precision int8`"
        raise error(Code.MEMORY_LIMIT, message, model.settings.place, hint)


def target_warnings(target: Target) -> tuple[Diagnostic, ...]:
    if not target.is_assumed:
        return ()
    message = f"the triple does not say which core, so the code is for the least, {target.cpu}"
    better = "cortex-m4" if target.is_cortex_m else "cortex-a7"
    if target.architecture.startswith("thumbv8"):
        message, better = f"{message} without its options", target.cpu
    hint = f"code for your own core is faster: name it, as in `--cpu {better}`"
    return (Diagnostic(Code.CORE_ASSUMED, message, hint=hint),)


def size_warnings(
    program: Program, placement: Placement, kind: Kind, weights_mode: str
) -> tuple[Diagnostic, ...]:
    archived = placement.blob_bytes if weights_mode == "archive" else 0
    workspace = (program.plan.bytes + program.state.bytes) * _has_static_workspace(program, kind)
    total = placement.bytes - archived + workspace
    if total <= _LARGE:
        return ()
    message = f"`{program.name}` needs {total / 2**20:,.0f} MB of static memory, over 256 MB"
    hint = "`--weights-mode archive` keeps the weights in a file that is mapped"
    return (Diagnostic(Code.LARGE_MEMORY, message, hint=hint * (workspace <= _LARGE)),)
