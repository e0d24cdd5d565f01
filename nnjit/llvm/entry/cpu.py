"""Asks an x86 CPU whether it has the target's features, so that their lack is no trap."""

from __future__ import annotations

from nnjit.ir.graph.types import I32, U32
from nnjit.llvm.builder import Function, Module, Register, Variable
from nnjit.llvm.entry import plain

_EAX, _EBX, _ECX, _EDX = range(4)
_EXTENDED = 0x8000_0000

# Where CPUID reports each feature: leaf, subleaf, register and bit.
_FEATURES = {
    "sse3": (1, 0, _ECX, 0),
    "ssse3": (1, 0, _ECX, 9),
    "fma": (1, 0, _ECX, 12),
    "sse4.1": (1, 0, _ECX, 19),
    "sse4.2": (1, 0, _ECX, 20),
    "movbe": (1, 0, _ECX, 22),
    "popcnt": (1, 0, _ECX, 23),
    "osxsave": (1, 0, _ECX, 27),
    "avx": (1, 0, _ECX, 28),
    "f16c": (1, 0, _ECX, 29),
    "bmi": (7, 0, _EBX, 3),
    "avx2": (7, 0, _EBX, 5),
    "bmi2": (7, 0, _EBX, 8),
    "avx512f": (7, 0, _EBX, 16),
    "avx512dq": (7, 0, _EBX, 17),
    "avx512ifma": (7, 0, _EBX, 21),
    "avx512cd": (7, 0, _EBX, 28),
    "sha": (7, 0, _EBX, 29),
    "avx512bw": (7, 0, _EBX, 30),
    "avx512vl": (7, 0, _EBX, 31),
    "avx512vbmi": (7, 0, _ECX, 1),
    "avx512vbmi2": (7, 0, _ECX, 6),
    "gfni": (7, 0, _ECX, 8),
    "avx512vnni": (7, 0, _ECX, 11),
    "avx512bitalg": (7, 0, _ECX, 12),
    "avx512vpopcntdq": (7, 0, _ECX, 14),
    "avx512fp16": (7, 0, _EDX, 23),
    "avxvnni": (7, 1, _EAX, 4),
    "avx512bf16": (7, 1, _EAX, 5),
    "lzcnt": (_EXTENDED + 1, 0, _ECX, 5),
}

# mov r8, rdx; mov eax, edi; mov ecx, esi; keep rbx in r9; cpuid; store the four; restore rbx; ret
_CPUID = bytes.fromhex("4989d0 89f8 89f1 4989d9 0fa2 418900 41895804 41894808 4189500c 4c89cb c3")
# xor ecx, ecx; xgetbv; ret
_XGETBV = bytes.fromhex("31c9 0f01d0 c3")
# The bits of XCR0 that say that the system saves these registers.
_AVX_STATE, _AVX512_STATE = 0x06, 0xE6
_UNKNOWN, _YES, _NO = range(3)


def has_features(code: Function, features: frozenset[str]) -> Register:
    """CPUID takes microseconds in a virtual machine, so the answer is kept."""
    module = code.module
    kept = code.symbol(module.zeroed("cpu." + ".".join(sorted(features)), 4, 4))
    known = Register(code, code.instruction(f"load atomic i32, {kept} monotonic, align 4"), I32)
    answer = Variable(known)
    with code.when(known.equals(_UNKNOWN)):
        answer.value = found = code.call(_define_check(module, features))
        code.effect(f"store atomic {found}, {kept} monotonic, align 4")
    return answer.value.equals(_YES)


def needed_features(module: Module) -> frozenset[str]:
    return frozenset(filter(module.target.has, _FEATURES)) if module.target.is_x86 else frozenset()


def _define_check(module: Module, features: frozenset[str]) -> str:
    cpuid = module.machine_code("cpuid", "x86_64_sysvcc void {}(i32, i32, ptr)", _CPUID)
    xgetbv = module.machine_code("xgetbv", "x86_64_sysvcc i32 {}()", _XGETBV)
    state = _AVX_STATE if any(name.startswith(("avx", "fma", "f16c")) for name in features) else 0
    state |= _AVX512_STATE if any(name.startswith("avx512") for name in features) else 0
    masks: dict[tuple[int, int, int], int] = {}
    for name in sorted(features | ({"avx", "osxsave"} if state else set())):
        leaf, subleaf, register, bit = _FEATURES[name]
        masks[leaf, subleaf, register] = masks.get((leaf, subleaf, register), 0) | 1 << bit

    code = Function(module)
    registers = code.local("[4 x i32]", 4)

    def ask(leaf: int, subleaf: int, register: int) -> Register:
        arguments = f"{code.constant(leaf, U32)}, i32 {subleaf}, {registers}"
        code.effect(f"call x86_64_sysvcc void {cpuid}({arguments})")
        return registers.at(register, 4).load(U32)

    for (leaf, subleaf, register), mask in masks.items():
        code.return_when(ask(leaf & _EXTENDED, 0, _EAX) < leaf, _NO)
        code.return_when(~(ask(leaf, subleaf, register) & mask).equals(mask), _NO)
    if state:
        saved = code.effect(f"call x86_64_sysvcc i32 {xgetbv}()", has_result=True)
        code.return_when(~(Register(code, saved, U32) & state).equals(state), _NO)
    code.return_(_YES)
    return plain.define("check_cpu", code)
