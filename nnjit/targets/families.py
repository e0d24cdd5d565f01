"""The families of processor, and the features of each, by LLVM's names."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class Family:
    title: str
    needs: Mapping[str, str]
    """Every feature, with those that it brings along."""
    instruction_sets: Mapping[str, str]
    """The values of `--target`, best first, with their features."""
    floats: str = ""
    """The feature under all use of float registers, where those are optional."""

    @property
    def feature_names(self) -> list[str]:
        """`fpu` stands for all that a core does with float registers."""
        return [*["fpu"] * bool(self.floats), *self.needs]

    def closed(self, features: Iterable[str]) -> frozenset[str]:
        """The features, with all that they bring along."""
        given = frozenset(features)
        return given.union(*(self.closed(self.needs[name].split()) for name in given))

    def without(self, features: frozenset[str], removed: str) -> frozenset[str]:
        return frozenset(name for name in features if removed not in self.closed([name]))

    def features_of(self, instruction_set: str) -> frozenset[str]:
        return self.closed(self.instruction_sets[instruction_set].split())

    def best_set(self, features: frozenset[str]) -> str:
        within = (name for name in self.instruction_sets if self.features_of(name) <= features)
        return next(within, "generic")


def _alone(names: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), "")


X86 = Family(
    "x86-64",
    {
        **_alone("sse3 popcnt movbe bmi bmi2 lzcnt sha gfni"),
        "ssse3": "sse3",
        "sse4.1": "ssse3",
        "sse4.2": "sse4.1",
        "avx": "sse4.2",
        "avx2": "avx f16c",
        "fma": "avx",
        "f16c": "avx",
        "avxvnni": "avx2",
        "avx512f": "avx2 fma f16c",
        **{f"avx512{x}": "avx512f" for x in ("bw", "cd", "dq", "vl", "vnni", "ifma", "vpopcntdq")},
        **{f"avx512{x}": "avx512bw" for x in ("vbmi", "vbmi2", "bitalg", "bf16", "fp16")},
    },
    {"avx512": "avx512bw avx512dq avx512vl", "avx2": "avx2 fma", "generic": ""},
)

# NEON is part of AArch64, so `generic` has it too.
AARCH64 = Family(
    "AArch64",
    _alone("neon crc lse fullfp16 strict-align reserve-x18")
    | dict.fromkeys(("dotprod", "i8mm", "bf16"), "neon")
    | {"sve": "fullfp16", "sve2": "sve"},
    {"arm_neon": "neon", "generic": "neon"},
)

ARM = Family(
    "32-bit Arm",
    {
        **_alone("fpregs hwdiv-arm strict-align"),
        "vfp2": "fpregs",
        "vfp3d16": "vfp2",
        "vfp3": "vfp3d16",
        "vfp4d16": "vfp3d16",
        "vfp4": "vfp3 vfp4d16",
        "neon": "vfp3",
        "dotprod": "neon",
    },
    {"arm_neon": "neon", "generic": ""},
    floats="fpregs",
)

CORTEX_M = Family(
    "Cortex-M",
    {
        **_alone("dsp fpregs strict-align"),
        "vfp2sp": "fpregs",
        "vfp4d16sp": "vfp2sp",
        "fp-armv8d16sp": "vfp4d16sp",
        "fp64": "fp-armv8d16sp",
        "fp-armv8d16": "fp64",
        "mve": "dsp fpregs",
        "mve.fp": "mve fp-armv8d16sp",
    },
    {"generic": ""},
    floats="fpregs",
)

RISCV = Family("RISC-V", _alone("m a c f zba zbb zbs") | {"d": "f"}, {"generic": ""}, floats="f")

FAMILIES = (X86, AARCH64, ARM, CORTEX_M, RISCV)
