"""What the scheduler and the code generator know of a machine."""

from __future__ import annotations

from dataclasses import dataclass

KIB = 1024
CACHE_LINE = 64
LEAST_ALIGN = 8
"""Of the workspace's tensors and the weights."""


@dataclass(frozen=True)
class Target:
    name: str
    """The instruction set, as `--target` spells it."""
    triple: str
    """In LLVM's four parts."""
    cpu: str
    features: tuple[str, ...]
    """LLVM's names, each with its sign: all that code may use, and those of `cpu` it may not."""
    vector_bytes: int
    """0 where there are no vectors."""
    registers: int
    """Those that hold a vector, or without vectors a float."""
    fused_bytes: tuple[int, ...]
    """The widths of float that have a fused multiply-add."""
    pointer_bytes: int = 8
    level_1_bytes: int = 32 * KIB
    level_2_bytes: int = 512 * KIB
    is_microcontroller: bool = False
    general_registers: int = 15
    """Those that are free for integer sums, addresses and counters."""
    widest_lane_bytes: int = 8
    abi: str = ""
    """The calling convention, where the triple does not settle it."""
    is_assumed: bool = False
    """Whether the options leave the core open, and this is the least that they allow."""

    @property
    def architecture(self) -> str:
        return self.triple.split("-")[0]

    @property
    def system(self) -> str:
        """`linux`, `macosx`, `ios`, `windows` or `none`."""
        return self.triple.split("-")[2].rstrip("0123456789.")

    @property
    def object_format(self) -> str:
        return {"macosx": "mach-o", "ios": "mach-o", "windows": "coff"}.get(self.system, "elf")

    @property
    def is_x86(self) -> bool:
        return self.architecture == "x86_64"

    @property
    def is_cortex_m(self) -> bool:
        return self.architecture.startswith("thumb")

    @property
    def is_arm_32(self) -> bool:
        """Cortex-M apart."""
        return self.architecture.startswith("armv")

    @property
    def description(self) -> str:
        is_any_core = self.is_x86 or self.cpu == "generic"
        return f"{self.name if is_any_core else self.cpu} on {self.triple}"

    @property
    def toolchain(self) -> str:
        """GNU's name for the cross tools that suit a Cortex-M or a Linux target."""
        if self.is_cortex_m:
            return "arm-none-eabi"
        if self.is_arm_32:
            return "arm-linux-gnueabi" + "hf" * self.triple.endswith("hf")
        return f"{self.architecture}-linux-gnu"

    @property
    def natural_align(self) -> int:
        """What suits any tensor. A microcontroller loads its vectors as fast from anywhere."""
        return LEAST_ALIGN if self.is_microcontroller else max(LEAST_ALIGN, self.vector_bytes)

    @property
    def pairs_floats(self) -> bool:
        """Whether it has no vectors, but loads two floats as one double: Arm's VFP does."""
        return not self.vector_bytes and self.has("fpregs")

    @property
    def converts_float16(self) -> bool:
        """Whether one instruction makes float32 of it."""
        has_converter = any(map(self.has, ("f16c", "vfp4d16", "vfp4d16sp")))
        return has_converter or self.architecture == "aarch64"

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features

    def fuses(self, float_bytes: int) -> bool:
        return float_bytes in self.fused_bytes

    def lanes(self, element_bytes: int) -> int:
        if element_bytes > self.widest_lane_bytes:
            return 1
        return max(1, self.vector_bytes // element_bytes)


@dataclass(frozen=True)
class Host:
    """The machine that nnjit runs on."""

    triple: str
    cpu: str
    features: frozenset[str]
