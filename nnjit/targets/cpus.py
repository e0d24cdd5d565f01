"""The CPUs that `--cpu` names."""

from __future__ import annotations

from dataclasses import dataclass

from nnjit.targets.families import AARCH64, ARM, CORTEX_M, RISCV, X86, Family


@dataclass(frozen=True)
class Cpu:
    name: str
    family: Family
    architecture: str
    """The first part of its triple."""
    features: frozenset[str]
    """Of the fullest chip with this core."""

    @property
    def is_fixed(self) -> bool:
        """Whether `--features` can add nothing to it that is the hardware's."""
        return self.family is CORTEX_M or (self.family is ARM and self.name != "generic")


def _cpus(family: Family, architecture: str, rows: dict[str, str]) -> list[Cpu]:
    return [
        Cpu(name, family, architecture, family.closed(features.split()))
        for names, features in rows.items()
        for name in names.split()
    ]


_V2 = "sse4.2 popcnt"
_V3 = f"{_V2} avx2 fma f16c bmi bmi2 lzcnt movbe"
_V4 = f"{_V3} avx512bw avx512cd avx512dq avx512vl"
_BF16 = f"{_V4} avx512vnni avx512bf16"
_HELIUM = "mve.fp fp-armv8d16"

# An architecture's first CPU is its default, and a name's first architecture likewise.
# The Cortex-M cores go from the least up.
CPUS = (
    *_cpus(
        X86,
        "x86_64",
        {
            "x86-64": "",
            "x86-64-v2 nehalem westmere silvermont goldmont tremont": _V2,
            "sandybridge ivybridge": f"{_V2} avx",
            "x86-64-v3 haswell broadwell skylake znver1 znver2 znver3": _V3,
            "alderlake raptorlake meteorlake arrowlake lunarlake sierraforest": f"{_V3} avxvnni",
            "x86-64-v4 skylake-avx512": _V4,
            "cascadelake icelake-client icelake-server tigerlake": f"{_V4} avx512vnni",
            "cooperlake znver4": _BF16,
            "sapphirerapids emeraldrapids graniterapids znver5": f"{_BF16} avxvnni",
        },
    ),
    *_cpus(
        AARCH64,
        "aarch64",
        {
            "generic cortex-a35 cortex-a53 cortex-a57 cortex-a72 cortex-a73": "neon",
            "cortex-a55 cortex-a75 cortex-a76 cortex-a77 cortex-a78 cortex-x1": "dotprod",
            "neoverse-n1 apple-m1": "dotprod",
            "cortex-a510 cortex-a710 cortex-a720 cortex-x2 cortex-x3": "dotprod i8mm bf16",
            "neoverse-n2 neoverse-v1 neoverse-v2 apple-m2 apple-m3 apple-m4": "dotprod i8mm bf16",
        },
    ),
    *_cpus(ARM, "armv5te", {"arm926ej-s": "strict-align"}),
    *_cpus(ARM, "armv6", {"arm1176jzf-s": "vfp2 strict-align"}),
    *_cpus(
        ARM,
        "armv7",
        {
            "generic": "vfp3d16",
            "cortex-a8 cortex-a9": "neon",
            "cortex-a5": "neon vfp4",
            "cortex-a7 cortex-a15 cortex-a17 cortex-a32": "neon vfp4 hwdiv-arm",
            "cortex-a35 cortex-a53 cortex-a57 cortex-a72 cortex-a73": "neon vfp4 hwdiv-arm",
            "cortex-a55 cortex-a76": "dotprod vfp4 hwdiv-arm",
        },
    ),
    *_cpus(CORTEX_M, "thumbv6m", {"cortex-m0plus cortex-m0 cortex-m1": "strict-align"}),
    *_cpus(CORTEX_M, "thumbv7m", {"cortex-m3": ""}),
    *_cpus(CORTEX_M, "thumbv7em", {"cortex-m4": "dsp vfp4d16sp", "cortex-m7": "dsp fp-armv8d16"}),
    *_cpus(CORTEX_M, "thumbv8m.base", {"cortex-m23": "strict-align"}),
    *_cpus(CORTEX_M, "thumbv8m.main", {"cortex-m33 cortex-m35p": "dsp fp-armv8d16sp"}),
    *_cpus(CORTEX_M, "thumbv8.1m.main", {"cortex-m55 cortex-m52 cortex-m85": _HELIUM}),
    *_cpus(RISCV, "riscv32", {"generic-rv32": ""}),
    *_cpus(RISCV, "riscv64", {"generic-rv64": ""}),
)
