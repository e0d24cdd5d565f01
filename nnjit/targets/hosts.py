"""The features of an AArch64 host, of which LLVM lists few or none."""

from __future__ import annotations

import ctypes
import sys

from nnjit.targets.cpus import CPUS
from nnjit.targets.families import AARCH64
from nnjit.targets.target import Host
from nnjit.targets.triples import read_triple

_HWCAP, _HWCAP2 = 16, 26
# Where Linux reports each feature: the entry of the auxiliary vector, and the bit.
_LINUX_BITS = {
    "crc": (_HWCAP, 7),
    "lse": (_HWCAP, 8),
    "fullfp16": (_HWCAP, 10),
    "dotprod": (_HWCAP, 20),
    "sve": (_HWCAP, 22),
    "sve2": (_HWCAP2, 1),
    "i8mm": (_HWCAP2, 13),
    "bf16": (_HWCAP2, 14),
}
_EVERY_MAC = frozenset({"crc", "lse", "fullfp16", "dotprod"})
# PF_ARM_V82_DP_INSTRUCTIONS_AVAILABLE
_WINDOWS_DOT_PRODUCT = 43


def features_of(host: Host) -> frozenset[str]:
    """Those that LLVM lists, and those that it leaves out."""
    own = read_triple(host.triple)
    if own.architecture != "aarch64":
        return host.features
    known = host.features | {"neon"}
    if own.system == "macosx":
        named = (cpu.features for cpu in CPUS if cpu.family is AARCH64 and cpu.name == host.cpu)
        return known.union(_EVERY_MAC, *named)
    if own.system == "windows":
        return known | ({"dotprod"} if _windows_has(_WINDOWS_DOT_PRODUCT) else set())
    return known | {name for name, (at, bit) in _LINUX_BITS.items() if _auxiliary(at) >> bit & 1}


def _auxiliary(entry: int) -> int:
    if sys.platform != "linux":
        return 0
    getauxval = ctypes.CFUNCTYPE(ctypes.c_ulong, ctypes.c_ulong)(("getauxval", ctypes.CDLL(None)))
    return int(getauxval(entry))


def _windows_has(feature: int) -> bool:
    if sys.platform != "win32":
        return False
    return bool(ctypes.windll.kernel32.IsProcessorFeaturePresent(feature))
