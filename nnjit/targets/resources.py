"""What a core with given features offers the kernels: vectors, registers and caches."""

from __future__ import annotations

from dataclasses import replace

from nnjit.targets.cpus import Cpu
from nnjit.targets.families import AARCH64, ARM, RISCV, X86
from nnjit.targets.target import KIB, Target
from nnjit.targets.triples import Triple


def target_of(system: Triple, core: Cpu, features: frozenset[str], name: str | None) -> Target:
    family = core.family
    # LLVM gives a CPU all that it may have, so the rest is taken away by name.
    removed = () if family in (X86, RISCV) else sorted(family.needs.keys() - features)
    signed = (*(f"-{x}" for x in removed), *(f"+{x}" for x in sorted(features)))
    name = name if name == "generic" and family is AARCH64 else family.best_set(features)
    target = Target(name, str(system), core.name, signed, 16, 32, (4, 8))
    if family is X86:
        width = {"avx512": 64, "avx2": 32, "generic": 16}[name]
        return replace(
            target,
            vector_bytes=width,
            registers=32 if width == 64 else 16,
            fused_bytes=(4, 8) * ("fma" in features),
            level_2_bytes=(1024 if width == 64 else 512) * KIB,
        )
    if family is AARCH64:
        return replace(target, general_registers=29)

    pointer_bytes = 8 if core.architecture == "riscv64" else 4
    fused_by = {4: {"vfp4d16", "vfp4d16sp", "f"}, 8: {"vfp4d16", "fp64", "d"}}
    # With no FPU, floats wait in the general registers that a call to a helper preserves.
    registers_by = {"mve": 8, "neon": 16, family.floats: 32}
    is_thumb_1 = core.architecture in ("thumbv6m", "thumbv8m.base")
    float_abi = next((letter for letter in "df" if letter in system.features), "")
    return replace(
        target,
        vector_bytes=16 if features & {"mve", "neon"} else 0,
        registers=next((count for x, count in registers_by.items() if x in features), 6),
        fused_bytes=tuple(width for width, names in fused_by.items() if features & names),
        pointer_bytes=pointer_bytes,
        level_2_bytes=256 * KIB,
        is_microcontroller=system.is_bare_metal and pointer_bytes == 4 and family is not ARM,
        general_registers=28 if family is RISCV else 8 if is_thumb_1 else 14,
        widest_lane_bytes=4,
        abi=("lp64" if pointer_bytes == 8 else "ilp32") + float_abi if family is RISCV else "",
    )
