"""From `--target`, `--target-triple`, `--cpu` and `--features` to one target, or a refusal."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from nnjit.errors import Code, NnjitError, did_you_mean, error
from nnjit.targets.cpus import CPUS, Cpu
from nnjit.targets.families import AARCH64, ARM, CORTEX_M, FAMILIES, X86, Family
from nnjit.targets.hosts import features_of
from nnjit.targets.resources import target_of
from nnjit.targets.target import Host, Target
from nnjit.targets.triples import Triple, read_triple

_LINUX = "unknown-linux-gnu"
# What `native` takes from the host beside its instruction set.
_NATIVE_EXTRAS = frozenset(
    {"avx512vnni", "avxvnni", "avx512bf16", "bf16", "dotprod", "vfp4", "hwdiv-arm"}
)
# Rust has no triple for Armv8.1-M, and builds for those cores with that of Armv8-M.
_ALSO_RUNS = {"thumbv8m.main": "thumbv8.1m.main"}
# A chip of these may lack DSP, and so Helium, and double precision.
_HAVE_OPTIONS = ("thumbv8m.main", "thumbv8.1m.main")
# These ask less of a processor, not more.
_RESTRAINTS = frozenset({"strict-align", "reserve-x18"})


class _Request(NamedTuple):
    name: str | None
    triple: str | None
    cpu: str | None
    features: str


def is_foreign(target: Target, host: Host) -> bool:
    """Whether it has another architecture or system."""
    return not _is_host(read_triple(target.triple), host)


def runs_on(target: Target, host: Host) -> bool:
    needed = {feature[1:] for feature in target.features if feature.startswith("+")}
    return not is_foreign(target, host) and needed - _RESTRAINTS <= features_of(host)


def choose_target(
    host: Host,
    name: str | None = None,
    triple: str | None = None,
    cpu: str | None = None,
    features: str | None = None,
    *,
    preferred: str | None = None,
) -> Target:
    """The target that the options describe. With none given, the best that the host runs.

    `preferred` is the model's own choice of instruction set, which gives way to the options.
    """
    if cpu == "native":
        name, cpu = name or cpu, None
    known = dict.fromkeys(x for family in FAMILIES for x in (*family.instruction_sets, "native"))
    if name is not None and name not in known:
        raise _refusal(f"unknown target `{name}`", did_you_mean(name, known))
    system = read_triple(triple) if triple else _implied_triple(host, name or preferred, cpu)
    cores, names = _cores(system, cpu), [name]
    if not name and not cpu:
        names = [preferred] * (preferred in cores[0].family.instruction_sets)
        names.append("native" if _means_host(system, host, is_given=bool(triple)) else None)
    requests = (_Request(x, triple, cpu, features or "") for x in names)
    *attempts, last = product(requests, cores)
    for attempt in attempts:
        with suppress(NnjitError):
            return _configured(host, system, *attempt)
    return _configured(host, system, *last)


def _configured(host: Host, given: Triple, request: _Request, core: Cpu) -> Target:
    name, triple, cpu, features = request
    family, system = core.family, replace(given, architecture=core.architecture)
    is_named = bool(cpu) and cpu != "generic"
    chosen = core.features
    if not system.passes_floats_in_registers and (system.is_bare_metal or not is_named):
        # The chip may have no FPU, or the firmware may leave it off.
        chosen = family.without(chosen, family.floats)
    if is_plain := not is_named and core.architecture in _HAVE_OPTIONS:
        chosen = family.without(family.without(chosen, "dsp"), "fp64")
    promised = family.closed(system.features)
    chosen |= promised & core.features if core.is_fixed else promised
    if name == "native":
        chosen |= _native(family, system, host)
    elif name:
        chosen = _with_instruction_set(chosen, name, core, is_named=bool(cpu))
    chosen = _with_changes(chosen, features, core)

    if system.passes_floats_in_registers and not _has_float_registers(system, chosen):
        if triple or family is not CORTEX_M:
            message = f"`{triple or system}` passes floats in an FPU, which this {core.name} lacks"
            raise _refusal(message, "use a soft-float triple, such as one that ends in `eabi`")
        system = replace(system, rest=system.rest.removesuffix("hf"))
    if family is AARCH64 and "neon" not in chosen:
        raise _refusal("NEON is part of AArch64, and cannot be removed")
    is_assumed = is_plain or (given.architecture == "arm" and not is_named and core.is_fixed)
    return replace(target_of(system, core, chosen, name), is_assumed=is_assumed)


def _refusal(message: str, hint: str = "") -> NnjitError:
    return error(Code.TARGET, message, hint=hint)


def _is_host(system: Triple, host: Host) -> bool:
    own = read_triple(host.triple)
    return (system.architecture, system.system) == (own.architecture, own.system)


def _means_host(system: Triple, host: Host, *, is_given: bool) -> bool:
    """A given triple stands for all its processors. This machine's own stands for this machine
    only on x86, where code tests for its instructions and so cannot trap on another."""
    if not _is_host(system, host) or not is_given:
        return _is_host(system, host)
    is_own = not system.vendor and system.rest == read_triple(host.triple).rest
    return is_own and system.architecture == "x86_64"


def _cpus_named(name: str) -> list[Cpu]:
    spelling = name.lower().replace("m0+", "m0plus")
    if found := [cpu for cpu in CPUS if cpu.name == spelling]:
        return found
    hint = did_you_mean(spelling, (cpu.name for cpu in CPUS)) or "`nnjit targets` lists them"
    raise _refusal(f"unknown CPU `{name}`", hint)


def _usual_triple(cpu: Cpu) -> Triple:
    eabi = "eabi" + "hf" * ("fpregs" in cpu.features)
    if cpu.family is CORTEX_M:
        return Triple(cpu.architecture, f"unknown-none-{eabi}")
    if cpu.name.startswith("apple"):
        return read_triple("aarch64-apple-darwin")
    rest = "none-elf" if cpu.architecture == "riscv32" else _LINUX + eabi * (cpu.family is ARM)
    return read_triple(f"{cpu.architecture}-{rest}")


def _implied_triple(host: Host, name: str | None, cpu: str | None) -> Triple:
    if cpu:
        cores = _cpus_named(cpu)
    else:
        cores = [x for x in CPUS if name in (None, "native", *x.family.instruction_sets)]
    own = read_triple(host.triple)
    suits_host = cpu == "generic" or any(x.architecture == own.architecture for x in cores)
    return own if suits_host else _usual_triple(cores[0])


def _cores(system: Triple, cpu: str | None) -> list[Cpu]:
    """Those that the triple and `cpu` may mean, least first."""
    architectures = [system.architecture, _ALSO_RUNS.get(system.architecture)]
    if not cpu or cpu == "generic":
        defaults = {core.architecture: core for core in reversed(CPUS)}
        if system.architecture != "arm":
            return [defaults[system.architecture]]
        if system.is_bare_metal and not cpu:
            return [core for core in CPUS if core.family is CORTEX_M]
        # No hard-float Linux is built for less than ARMv6.
        least = ["armv5te"] * (not system.passes_floats_in_registers)
        return [defaults[name] for name in (*least, "armv6", "armv7")]
    families = (ARM, CORTEX_M) if system.is_bare_metal else (ARM,)
    cores = _cpus_named(cpu)
    for core in cores:
        if core.architecture in architectures or (
            system.architecture == "arm" and core.family in families
        ):
            return [core]
    usual = str(_usual_triple(cores[0])).replace("-unknown", "")
    raise _refusal(f"`{cpu}` is not a CPU of `{system}`", f"leave out the triple, or use `{usual}`")


def _native(family: Family, system: Triple, host: Host) -> frozenset[str]:
    if not _is_host(system, host):
        message = f"`native` means this machine, which is not `{system}`"
        raise _refusal(message, "name the core with `--cpu`")
    own = features_of(host)
    extras = own & _NATIVE_EXTRAS & family.needs.keys()
    return family.features_of(family.best_set(own)) | family.closed(extras)


def _with_instruction_set(
    features: frozenset[str], name: str, core: Cpu, *, is_named: bool
) -> frozenset[str]:
    family = core.family
    if name not in family.instruction_sets:
        choices = " or ".join(f"`{choice}`" for choice in family.instruction_sets)
        raise _refusal(f"{family.title} has no instruction set `{name}`", f"use {choices}")
    wanted = family.features_of(name)
    if (is_named or core.is_fixed) and not wanted <= core.features:
        hint = "leave out `--target` or `--cpu`" if is_named else "leave out `--target`"
        raise _refusal(f"`{core.name}` does not have `{name}`", hint)
    if not is_named:
        return features | wanted
    for better in ("avx512f", "avx2", "neon"):
        features = features if better in wanted else family.without(features, better)
    return features | wanted


def _with_changes(features: frozenset[str], changes: str, core: Cpu) -> frozenset[str]:
    family, signs = core.family, dict[str, str]()
    for change in changes.replace(",", " ").split():
        sign, name = (change[0], change[1:]) if change[0] in "+-" else ("+", change)
        if name not in family.feature_names:
            hint = did_you_mean(name, family.feature_names) or "`nnjit targets` lists them"
            raise _refusal(f"{family.title} has no feature `{name}`", hint)
        if signs.setdefault(name, sign) != sign:
            raise _refusal(f"`--features` both adds and removes `{name}`")
        if sign == "-":
            features = family.without(features, family.floats if name == "fpu" else name)
            continue
        whole_unit = core.features - family.without(core.features, family.floats)
        added = family.closed((whole_unit or [family.floats]) if name == "fpu" else [name])
        if core.is_fixed and not added <= core.features | _RESTRAINTS:
            able = (x.name for x in CPUS if x.family is family and added <= x.features)
            hint = "these do: " + ", ".join(able)
            raise _refusal(f"no `{core.name}` has the feature `{name}`", hint)
        features |= added
    for name, sign in signs.items():
        if (sign == "+") != ((family.floats if name == "fpu" else name) in features):
            raise _refusal(f"`{sign}{name}` is undone by a later part of `--features {changes}`")
    return features


def _has_float_registers(system: Triple, features: frozenset[str]) -> bool:
    return bool(features & {"fpregs", "f"}) and system.features & {"d"} <= features


X86_TARGETS = {
    name: target_of(Triple("x86_64", _LINUX), CPUS[0], X86.features_of(name), name)
    for name in X86.instruction_sets
}
