"""Reads a triple as GCC, Clang, Debian or Rust spells it."""

from __future__ import annotations

import re
from dataclasses import dataclass

from nnjit.errors import Code, NnjitError, did_you_mean, error

KNOWN = (
    "x86_64-linux-gnu",
    "aarch64-linux-gnu",
    "armv7-linux-gnueabihf",
    "riscv64gc-linux-gnu",
    "thumbv6m-none-eabi",
    "thumbv7m-none-eabi",
    "thumbv7em-none-eabi",
    "thumbv7em-none-eabihf",
    "thumbv8m.base-none-eabi",
    "thumbv8m.main-none-eabi",
    "thumbv8m.main-none-eabihf",
    "thumbv8.1m.main-none-eabi",
    "thumbv8.1m.main-none-eabihf",
    "aarch64-none-elf",
    "riscv32imac-none-elf",
    "riscv32imafc-none-elf",
    "riscv64gc-none-elf",
    "aarch64-apple-darwin",
    "x86_64-apple-darwin",
    "aarch64-pc-windows-msvc",
    "x86_64-pc-windows-msvc",
    "x86_64-pc-windows-gnu",
)

# A spelling, and LLVM's architecture. `arm` leaves the choice to the CPU.
_ARCHITECTURES = {
    r"x86_64|amd64": "x86_64",
    r"aarch64|arm64": "aarch64",
    r"arm|thumb": "arm",
    r"armv7(a|l|hl)?|thumbv7(a|neon)": "armv7",
    r"(arm|thumb)(v6m|v7m|v7em|v8m\.base|v8m\.main|v8\.1m\.main)": r"thumb\2",
    r"(riscv32|riscv64)(gc?|im?a?f?d?c?)?": r"\1",
}
_VENDORS = ("unknown", "pc", "apple", "w64", "none", "redhat", "suse", "alpine", "poky", "zephyr")
# For Arm's 32-bit architectures and then for the others: what follows the vendor, and LLVM's form.
_ARM_SYSTEMS = {
    r"linux-((gnu|musl)eabi(hf)?|androideabi)": r"unknown-linux-\1",
    r"(eabi(hf)?)": r"unknown-none-\1",
}
_SYSTEMS = {
    r"linux": "unknown-linux-gnu",
    r"linux-(gnu|musl|android)": r"unknown-linux-\1",
    r"(elf)?": "unknown-none-elf",
    r"darwin[0-9.]*|macosx?": "apple-macosx11.0",
    r"macosx?([1-9][0-9](\.[0-9]{1,2}){0,2})": r"apple-macosx\1",
    r"windows(-msvc[0-9.]*)?": "pc-windows-msvc",
    r"windows-gnu(llvm)?|mingw32": "pc-windows-gnu",
}


@dataclass(frozen=True)
class Triple:
    architecture: str
    rest: str
    features: frozenset[str] = frozenset()
    """Those that the architecture's spelling promises."""

    def __str__(self) -> str:
        return f"{self.architecture}-{self.rest}"

    @property
    def system(self) -> str:
        return self.rest.split("-")[1].rstrip("0123456789.")

    @property
    def is_bare_metal(self) -> bool:
        return self.system == "none"

    @property
    def passes_floats_in_registers(self) -> bool:
        """Where that is a choice."""
        return self.rest.endswith("hf") or "f" in self.features


def read_triple(text: str) -> Triple:
    spelling, *parts = text.lower().split("-")
    architecture = _translated(spelling, _ARCHITECTURES)
    if not architecture or not parts:
        raise _unknown(text)
    while parts and parts[0] in _VENDORS:
        del parts[0]
    is_arm = architecture.startswith(("arm", "thumb"))
    rest = _translated("-".join(parts), _ARM_SYSTEMS if is_arm else _SYSTEMS)
    if not rest or not _has_system(architecture, rest):
        raise _unknown(text)
    features = {"neon"} if spelling.endswith("neon") else set()
    if architecture.startswith("riscv"):
        usual = "g" if "linux" in rest or architecture == "riscv64" else "ima"
        letters = spelling.removeprefix(architecture) or f"{usual}c"
        features = set(letters.replace("g", "imafd")) - {"i"}
    return Triple(architecture, rest, frozenset(features))


def _translated(text: str, table: dict[str, str]) -> str:
    found = (re.fullmatch(pattern, text) for pattern in table)
    return next((x.expand(form) for x, form in zip(found, table.values(), strict=True) if x), "")


def _has_system(architecture: str, rest: str) -> bool:
    if architecture.startswith("thumb"):
        return "-none-" in rest
    if architecture == "x86_64":
        return "-none-" not in rest
    return architecture == "aarch64" or rest.startswith("unknown")


def _unknown(text: str) -> NnjitError:
    hint = did_you_mean(text.replace("-unknown", ""), KNOWN) or "`nnjit targets` lists them"
    return error(Code.TARGET, f"`{text}` is not a triple that nnjit builds for", hint=hint)
