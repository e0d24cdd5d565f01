"""`nnjit targets`: the triples, CPUs and features, and what this machine can do with each."""

from __future__ import annotations

import textwrap
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable

from rich.text import Text

from nnjit.cli.output import out, print_table, table
from nnjit.emit.helpers import find_helpers, helpers_package
from nnjit.emit.link import linker_for
from nnjit.llvm import machine
from nnjit.runtime.emulator import emulator_name, emulator_package, find_emulator
from nnjit.targets import Host, Target, choose_target, is_foreign, runs_on
from nnjit.targets.boards import board_for
from nnjit.targets.cpus import CPUS
from nnjit.targets.families import FAMILIES, Family
from nnjit.targets.triples import KNOWN


def configure(parser: ArgumentParser) -> None:
    """The command has no arguments."""


def run(arguments: Namespace) -> int:
    host = machine.host()
    best = choose_target(host)
    out.print(Text.assemble(("This machine", "bold"), f" is {host.cpu} on {best.triple}."))
    out.print(f"It runs --target {', '.join(_own_sets(host))}.\n")
    targets = {triple: choose_target(host, triple=triple) for triple in KNOWN}
    rows = [(name, x.cpu, _linking(x), _running(x, host)) for name, x in targets.items()]
    print_table(table(("--target-triple", "Default --cpu", "--emit exe", "Runs"), rows, left=4))
    out.print("\nEvery triple takes --emit obj and --emit lib, with no other tool.")
    for family in FAMILIES:
        _print_family(family)
    return 0


def _own_sets(host: Host) -> list[str]:
    names = dict.fromkeys(name for family in FAMILIES for name in family.instruction_sets)
    return [name for name in names if runs_on(choose_target(host, name), host)]


def _linking(target: Target) -> str:
    if not emulator_name(target):
        return "no"
    if not linker_for(target):
        return "needs nnjit[link]"
    is_soft_float = target.pointer_bytes == 4 and not target.has("fpregs")
    if is_soft_float and not find_helpers(target):
        return f"needs {helpers_package(target)}"
    return "yes"


def _running(target: Target, host: Host) -> str:
    if not is_foreign(target, host):
        return "natively"
    if not (name := emulator_name(target)):
        return "no"
    if not linker_for(target):
        return "needs nnjit[link]"
    if not find_emulator(target):
        return f"needs {emulator_package(target)}"
    return f"QEMU's {board_for(target).name}" if target.is_cortex_m else name


def _print_family(family: Family) -> None:
    out.print(Text(f"\n{family.title}", "bold"))
    _print_list("--target", family.instruction_sets)
    _print_list("--cpu", (cpu.name for cpu in CPUS if cpu.family is family))
    _print_list("--features", family.feature_names)


def _print_list(flag: str, names: Iterable[str]) -> None:
    width, head = min(out.width, 100), f"  {flag:12}"
    wrapper = textwrap.TextWrapper(width, head, " " * len(head), break_on_hyphens=False)
    out.print(wrapper.fill(" ".join(names)))
