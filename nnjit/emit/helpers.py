"""Finds GCC's library of arithmetic helpers, for code whose core lacks some instructions."""

from __future__ import annotations

import shutil
from collections.abc import Iterable
from pathlib import Path

from nnjit.errors import Code, error
from nnjit.targets import Target

# GCC's folder of libraries for each Cortex-M architecture.
_MULTILIBS = {
    "thumbv6m": "v6-m",
    "thumbv7m": "v7-m",
    "thumbv7em": "v7e-m",
    "thumbv8m.base": "v8-m.base",
    "thumbv8m.main": "v8-m.main",
    "thumbv8.1m.main": "v8-m.main",
}


def helper_flags(target: Target, undefined: Iterable[str]) -> list[str]:
    """What a link needs for the helpers among these symbols."""
    helpers = [name for name in undefined if name.startswith("__")]
    if not helpers:
        return []
    if library := find_helpers(target):
        # No division is ever by zero, and libgcc's handler for that needs the C library.
        unused = ("idiv0", "ldiv0") if target.is_arm_32 else ()
        handlers = [f"--defsym=__aeabi_{name}={helpers[0]}" for name in unused]
        return [str(library), "--exclude-libs=ALL", *handlers]
    message = f"code for {target.cpu} needs `{helpers[0]}` from libgcc, which was not found"
    hint = f"install `{helpers_package(target)}` and have it on PATH, or use `--emit lib`"
    raise error(Code.MISSING_TOOL, message, hint=hint)


def find_helpers(target: Target) -> Path | None:
    """Beside a cross compiler, which is not run."""
    for name, folder in _places(target):
        if compiler := shutil.which(f"{name}-gcc"):
            prefix = Path(compiler).resolve().parent.parent
            if found := max(prefix.glob(f"lib*/gcc*/{name}/*/{folder}/libgcc.a"), default=None):
                return found
    return None


def helpers_package(target: Target) -> str:
    return f"gcc-{_places(target)[0][0]}"


def _places(target: Target) -> list[tuple[str, str]]:
    """Toolchains, and their folders, with a libgcc that every processor of the target runs."""
    is_hard, own = target.triple.endswith("hf"), (target.toolchain, ".")
    if target.is_cortex_m:
        floats = "+fp/hard" if is_hard else "/nofp"
        return [(target.toolchain, f"thumb/{_MULTILIBS[target.architecture]}{floats}")]
    if not target.is_arm_32:
        return [own]
    oldest = "arm-none-eabi", "arm/v5te/hard" if is_hard else "."
    # That of `arm-linux-gnueabihf` is built for ARMv7.
    return [oldest] if is_hard and target.architecture != "armv7" else [own, oldest]
