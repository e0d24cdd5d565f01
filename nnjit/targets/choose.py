"""From `--target`, `--target-triple`, `--cpu` and `--features` to one target, or a refusal."""

from __future__ import annotations

from dataclasses import replace

from nnjit.errors import Code, NnjitError, did_you_mean, error
from nnjit.targets.cpus import CPUS, Cpu
from nnjit.targets.families import AARCH64, ARM, CORTEX_M, FAMILIES, X86, Family
from nnjit.targets.resources import target_of
from nnjit.targets.target import Host, Target
from nnjit.targets.triples import Triple, read_triple

_LINUX = "unknown-linux-gnu"
# What `native` takes from the host beside its instruction set.
_NATIVE_EXTRAS = frozenset({"avx512vnni", "avxvnni", "dotprod", "vfp4", "hwdiv-arm"})
# Rust has no triple for Armv8.1-M, and builds for those cores with that of Armv8-M.
_ALSO_RUNS = {"arm": "armv7", "thumbv8m.main": "thumbv8.1m.main"}


def is_foreign(target: Target, host: Host) -> bool:
    """Whether it has another architecture or system."""
    return not _is_host(read_triple(target.triple), host)


def runs_on(target: Target, host: Host) -> bool:
    needed = {feature[1:] for feature in target.features if feature.startswith("+")}
    return not is_foreign(target, host) and needed <= host.features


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
    core = _core(system, cpu)
    family, system = core.family, replace(system, architecture=core.architecture)
    if not name and not cpu:
        usual = "native" if _is_host(system, host) else None
        name = preferred if preferred in family.instruction_sets else usual

    chosen = core.features
    if system.is_bare_metal and not system.passes_floats_in_registers:
        # The chip may have no FPU, or the firmware may leave it off.
        chosen = family.without(chosen, family.floats)
    chosen |= family.closed(system.features)
    if name == "native":
        chosen |= _native(family, system, host)
    elif name:
        chosen = _with_instruction_set(chosen, name, core, is_named=bool(cpu))
    chosen = _with_changes(chosen, features or "", core)

    if system.passes_floats_in_registers and not _has_float_registers(system, chosen):
        if triple or family is not CORTEX_M:
            message = f"`{triple or system}` passes floats in an FPU, which this {core.name} lacks"
            raise _refusal(message, "use a soft-float triple, such as one that ends in `eabi`")
        system = replace(system, rest=system.rest.removesuffix("hf"))
    if family is AARCH64 and "neon" not in chosen:
        raise _refusal("NEON is part of AArch64, and cannot be removed")
    return target_of(system, core, chosen, name)


def _refusal(message: str, hint: str = "") -> NnjitError:
    return error(Code.TARGET, message, hint=hint)


def _is_host(system: Triple, host: Host) -> bool:
    own = read_triple(host.triple)
    return (system.architecture, system.system) == (own.architecture, own.system)


def _cpus_named(name: str) -> list[Cpu]:
    spelling = name.lower().replace("m0+", "m0plus")
    if found := [cpu for cpu in CPUS if cpu.name == spelling]:
        return found
    hint = did_you_mean(spelling, (cpu.name for cpu in CPUS)) or "`nnjit targets` lists them"
    raise _refusal(f"unknown CPU `{name}`", hint)


def _usual_triple(cpu: Cpu) -> Triple:
    if cpu.family is CORTEX_M:
        return Triple(cpu.architecture, "unknown-none-eabi" + "hf" * ("fpregs" in cpu.features))
    if cpu.name.startswith("apple"):
        return read_triple("aarch64-apple-darwin")
    rest = "none-elf" if cpu.architecture == "riscv32" else _LINUX + "eabihf" * (cpu.family is ARM)
    return read_triple(f"{cpu.architecture}-{rest}")


def _implied_triple(host: Host, name: str | None, cpu: str | None) -> Triple:
    if cpu:
        cores = _cpus_named(cpu)
    else:
        cores = [x for x in CPUS if name in (None, "native", *x.family.instruction_sets)]
    own = read_triple(host.triple)
    suits_host = cpu == "generic" or any(x.architecture == own.architecture for x in cores)
    return own if suits_host else _usual_triple(cores[0])


def _core(system: Triple, cpu: str | None) -> Cpu:
    is_open = system.architecture == "arm" and system.is_bare_metal
    if is_open and not cpu:
        message = f"`arm-none-{system.rest.split('-')[-1]}` does not say which core"
        raise _refusal(message, "add one, such as `--cpu cortex-m4`")
    architectures = system.architecture, _ALSO_RUNS.get(system.architecture)
    cores = _cpus_named(cpu) if cpu and cpu != "generic" else CPUS
    for core in cores:
        if core.architecture in architectures or (is_open and core.family is CORTEX_M):
            return core
    usual = str(_usual_triple(cores[0])).replace("-unknown", "")
    raise _refusal(f"`{cpu}` is not a CPU of `{system}`", f"leave out the triple, or use `{usual}`")


def _native(family: Family, system: Triple, host: Host) -> frozenset[str]:
    if not _is_host(system, host):
        message = f"`native` means this machine, which is not `{system}`"
        raise _refusal(message, "name the core with `--cpu`")
    extras = host.features & _NATIVE_EXTRAS & family.needs.keys()
    return family.features_of(family.best_set(host.features)) | family.closed(extras)


def _with_instruction_set(
    features: frozenset[str], name: str, core: Cpu, *, is_named: bool
) -> frozenset[str]:
    family = core.family
    if name not in family.instruction_sets:
        choices = " or ".join(f"`{choice}`" for choice in family.instruction_sets)
        raise _refusal(f"{family.title} has no instruction set `{name}`", f"use {choices}")
    wanted = family.features_of(name)
    if not is_named:
        return features | wanted
    if not wanted <= core.features:
        raise _refusal(f"`{core.name}` does not have `{name}`", "leave out `--target` or `--cpu`")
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
        is_fixed = family is CORTEX_M or (family is ARM and core.name != "generic")
        if is_fixed and not added <= core.features | {"strict-align"}:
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
