"""SHA-256 (FIPS 180-4) in generated code, with about 250 bytes of stack."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nnjit.ir.graph.types import BOOL, U8, U32, U64
from nnjit.llvm.builder import Function, Module, Pointer, Register, Variable
from nnjit.llvm.entry import cpu, plain

DIGEST_BYTES = 32
_BLOCK_BYTES = 64
_X86_FEATURES = frozenset({"sha", "ssse3", "sse4.1"})


def _root_fractions(degree: int, count: int) -> list[int]:
    """The first 32 bits after the point, of a root of each of the first primes."""
    primes = [n for n in range(2, 312) if all(n % divisor for divisor in range(2, n))]
    return [int(prime ** (1 / degree) % 1 * 2**32) for prime in primes[:count]]


_INITIAL, _ROUND_CONSTANTS = _root_fractions(2, 8), _root_fractions(3, 64)


def has_digest(data: plain.Span, digest: Pointer) -> Register:
    code = Function.of(digest)
    return code.call(_define_check(code.module), *data, digest).cast(BOOL)


def _define_check(module: Module) -> str:
    code = Function(module)
    (data, length), digest = plain.span_parameter(code), code.pointer_parameter()
    state, block = code.local("[8 x i32]", 4), code.local(f"[{_BLOCK_BYTES} x i8]", 4)
    for position, word in enumerate(_INITIAL):
        state.at(position, 4).store(code.constant(word, U32))
    compress = code.symbol(_define_compress(module))
    if module.target.is_x86:
        faster = code.symbol(_define_compress_x86(module))
        compress = compress.unless(cpu.has_features(code, _X86_FEATURES), faster)
    rest = length % _BLOCK_BYTES
    code.call(compress.name, state, data, length / _BLOCK_BYTES)

    # What is left over, a one bit, zeros, and the length in bits: one block or two.
    tail, blocks = data.at(length - rest), (rest + 8) / _BLOCK_BYTES + 1
    with code.loop(blocks) as number:
        with code.loop(_BLOCK_BYTES) as index:
            at = number * _BLOCK_BYTES + index
            block.at(index).store(at.equals(rest).cast(U8) << 7)
            with code.when(at < rest):
                block.at(index).store(tail.at(at).load(U8))
        with code.when(blocks.equals(number + 1)):
            block.at(_BLOCK_BYTES - 8).store((length.cast(U64) << 3).intrinsic("bswap"), align=4)
        code.call(compress.name, state, block, code.size(1))

    with code.loop(8) as index:
        code.return_when(~state.at(index, 4).load(U32).equals(_big_endian(digest.at(index, 4))), 0)
    code.return_(1)
    return plain.define("has_digest", code)


def _big_endian(place: Pointer, lanes: int = 1) -> Register:
    return place.load(U32, lanes, align=1).intrinsic("bswap")


def _mixed(word: Register, *rotations: int, shift: int = 0) -> Register:
    first, *others = (word.intrinsic("fshr", word, amount) for amount in rotations)
    for other in (*others, word >> shift) if shift else others:
        first ^= other
    return first


def _define_compress(module: Module) -> str:
    code = Function(module)
    state, (data, blocks) = code.pointer_parameter(), plain.span_parameter(code)
    table = module.constant("sha256", np.array(_ROUND_CONSTANTS, U32).tobytes(), 4)
    recent = code.local("[16 x i32]", 4)
    with code.loop(blocks) as block:
        working = [Variable(state.at(index, 4).load(U32)) for index in range(8)]
        with code.loop(64) as round:

            def earlier(by: int) -> Register:
                return recent.at((round - by) & 15, 4).load(U32)

            slot = recent.at(round & 15, 4)
            with code.when(round < 16):
                slot.store(_big_endian(data.at(block * 16 + round, 4)))
            with code.when(round >= 16):
                spread = _mixed(earlier(15), 7, 18, shift=3) + _mixed(earlier(2), 17, 19, shift=10)
                slot.store(earlier(16) + earlier(7) + spread)
            _round(working, slot.load(U32) + code.symbol(table).at(round, 4).load(U32))
        for index, word in enumerate(working):
            state.at(index, 4).store(state.at(index, 4).load(U32) + word.value)
    code.return_()
    return plain.define("sha256", code)


def _round(working: Sequence[Variable], word: Register) -> None:
    a, b, c, d, e, f, g, h = (variable.value for variable in working)
    first = h + _mixed(e, 6, 11, 25) + ((e & f) ^ (~e & g)) + word
    second = _mixed(a, 2, 13, 22) + ((a & b) ^ (a & c) ^ (b & c))
    for variable, value in zip(working, (first + second, a, b, c, d + first, e, f, g), strict=True):
        variable.value = value


def _define_compress_x86(module: Module) -> str:
    """The same with the SHA extensions, which hold the state as the vectors FEBA and HGDC."""
    code = Function(module)
    state, (data, blocks) = code.pointer_parameter(), plain.span_parameter(code)

    def step(name: str, *operands: Register) -> Register:
        result = code.intrinsic(f"llvm.x86.sha256{name}", operands[0].type, *operands)
        return Register(code, result, U32, 4)

    low, high = state.load(U32, 4), state.at(16).load(U32, 4)
    halves = Variable(low.shuffle([5, 4, 1, 0], high)), Variable(low.shuffle([7, 6, 3, 2], high))
    with code.loop(blocks) as block:
        words = [_big_endian(data.at(block * 4 + index, 16), 4) for index in range(4)]
        while len(words) < 16:
            partial = step("msg1", *words[-4:-2]) + words[-2].shuffle([1, 2, 3, 4], words[-1])
            words.append(step("msg2", partial, words[-1]))
        feba, hgdc = (half.value for half in halves)
        for index, four in enumerate(words):
            four += code.vector(_ROUND_CONSTANTS[4 * index : 4 * index + 4], U32)
            hgdc = step("rnds2", hgdc, feba, four)
            feba = step("rnds2", feba, hgdc, four.shuffle([2, 3, -1, -1]))
        halves[0].value += feba
        halves[1].value += hgdc
    state.store(halves[0].value.shuffle([3, 2, 7, 6], halves[1].value))
    state.at(16).store(halves[0].value.shuffle([1, 0, 5, 4], halves[1].value))
    code.return_()
    features = ",".join(f"+{name}" for name in sorted(_X86_FEATURES))
    attributes = f'{plain.attributes(module)} "target-features"="{features}"'
    return module.define("sha256_x86", code, attributes=attributes)
