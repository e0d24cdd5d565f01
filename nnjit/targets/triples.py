"""Reads a triple as any toolchain or distribution spells it."""

from __future__ import annotations

import re
from dataclasses import dataclass

from nnjit.errors import Code, NnjitError, did_you_mean, error

KNOWN = (
    "x86_64-linux-gnu",
    "aarch64-linux-gnu",
    "armv7-linux-gnueabihf",
    "armv6-linux-gnueabihf",
    "armv5te-linux-gnueabi",
    "riscv64gc-linux-gnu",
    "aarch64-linux-android",
    "armv7a-linux-androideabi",
    "x86_64-linux-android",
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
    "aarch64-apple-ios",
    "aarch64-apple-ios-simulator",
    "aarch64-pc-windows-msvc",
    "x86_64-pc-windows-msvc",
    "x86_64-pc-windows-gnu",
)

# A spelling, and LLVM's architecture. `arm` leaves the choice to the CPU.
_ARCHITECTURES = {
    r"x86_64|amd64": "x86_64",
    r"aarch64|arm64": "aarch64",
    r"arm|thumb": "arm",
    r"armv5te(l|jl)?": "armv5te",
    r"armv6(k|kz|l|hl)?": "armv6",
    r"armv7(a|l|hl|hnl)?|thumbv7(a|neon)|armv8[al]?": "armv7",
    r"(arm|thumb)(v6m|v7m|v7em|v8m\.base|v8m\.main|v8\.1m\.main)": r"thumb\2",
    r"(riscv32|riscv64)(gc?|im?a?f?d?c?)?": r"\1",
    r"riscv": "riscv32",
}
# Fedora and SUSE say in the first word that floats go in registers, and leave it out of the last.
_HARD_FLOAT = ("hl", "hnl")
_NO_VENDOR = ("unknown", "none", "pc", "apple", "w64")
_VERSION = r"([1-9][0-9](?:\.[0-9]{1,2}){0,2})"
# For Arm's 32-bit architectures and then for the others: what follows the vendor, and LLVM's form.
# LLVM has no word for uClibc, whose code is the same as musl's.
_ARM_SYSTEMS = {
    r"linux(?:-gnueabi(hf)?)?": r"unknown-linux-gnueabi\1",
    r"linux-(?:musl|uclibc)(?:gnu)?eabi(hf)?": r"unknown-linux-musleabi\1",
    r"linux-android(eabi)?[0-9]*": "unknown-linux-androideabi",
    r"(eabi(hf)?)": r"unknown-none-\1",
}
_SYSTEMS = {
    r"linux(-gnu)?": "unknown-linux-gnu",
    r"linux-(musl|uclibc)": "unknown-linux-musl",
    r"linux-android[0-9]*": "unknown-linux-android",
    r"(elf|embed)?": "unknown-none-elf",
    r"darwin[0-9.]*|macosx?": "apple-macosx11.0",
    rf"macosx?{_VERSION}": r"apple-macosx\1",
    r"ios": "apple-ios12.0",
    r"ios-sim(ulator)?": "apple-ios14.0-simulator",
    r"ios-macabi": "apple-ios14.0-macabi",
    rf"ios{_VERSION}(-simulator|-macabi)?": r"apple-ios\1\2",
    r"windows(-msvc[0-9.]*)?": "pc-windows-msvc",
    r"windows-gnu(llvm)?|mingw32": "pc-windows-gnu",
}


@dataclass(frozen=True)
class Triple:
    architecture: str
    rest: str
    features: frozenset[str] = frozenset()
    """Those that every processor of this triple has."""
    vendor: str = ""
    """Whose toolchain it is, if it is someone's in particular."""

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
    is_vendor = len(parts) > 1 and parts[0] not in _NO_VENDOR and not _is_system(parts[0])
    vendor = parts.pop(0) if is_vendor else ""
    while parts and parts[0] in _NO_VENDOR:
        del parts[0]
    is_arm = architecture.startswith(("arm", "thumb"))
    rest = _translated("-".join(parts), _ARM_SYSTEMS if is_arm else _SYSTEMS)
    if not rest or not _has_system(architecture, rest):
        raise _unknown(text)
    if spelling.endswith(_HARD_FLOAT) and "android" not in rest:
        rest = rest.removesuffix("hf") + "hf"
    if architecture == "x86_64" and rest.startswith("apple-ios") and rest[-1].isdigit():
        rest += "-simulator"
    return Triple(architecture, rest, frozenset(_promised(spelling, architecture, rest)), vendor)


def _is_system(word: str) -> bool:
    return bool(_translated(word, _SYSTEMS))


def _promised(spelling: str, architecture: str, rest: str) -> set[str]:
    if architecture.startswith("riscv"):
        usual = "g" if "linux" in rest or architecture == "riscv64" else "ima"
        letters = spelling.removeprefix("riscv")[2:] or f"{usual}c"
        return set(letters.replace("g", "imafd")) - {"i"}
    if spelling.endswith(("neon", "hnl")):
        return {"neon"}
    # Android passes floats in general registers, but requires an FPU.
    if architecture == "armv7" and rest.endswith(("hf", "androideabi")):
        return {"neon", "vfp4", "hwdiv-arm"} if spelling.startswith("armv8") else {"vfp3d16"}
    return set()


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
