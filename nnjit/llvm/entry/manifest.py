"""Reads JSON that has no spare whitespace, in generated code, never beyond its end."""

from __future__ import annotations

from dataclasses import dataclass, replace

from nnjit.ir.graph.types import BOOL, U8
from nnjit.llvm.builder import Function, Pointer, Register, Variable
from nnjit.llvm.entry import plain


@dataclass(frozen=True)
class Cursor:
    """A place in a text, which is not empty. A search that fails gives the text's end."""

    text: Pointer
    end: Register
    at: Register

    @property
    def code(self) -> Function:
        return Function.of(self.text)

    @property
    def is_lost(self) -> Register:
        return self.at.equals(self.end)

    def ahead(self, count: Register | int) -> Cursor:
        return replace(self, at=self.at + (self.end - self.at).at_most(count))

    def peek(self) -> Register:
        """The byte here, or zero at the end."""
        return self.is_lost.select(0, self.text.at(self.is_lost.select(0, self.at)).load(U8))

    def sees(self, characters: str) -> Register:
        byte, found = self.peek(), self.code.constant(False, BOOL)
        for character in characters:
            found |= byte.equals(ord(character))
        return found

    def reads(self, expected: plain.Span | bytes) -> Register:
        return plain.starts_with((self.text.at(self.at), self.end - self.at), expected)

    def _inner(self) -> tuple[Function, Cursor]:
        """Starts a function that takes a cursor."""
        code = Function(self.code.module)
        return code, Cursor(*plain.span_parameter(code), code.parameter(code.size_type))

    def _call(self, stem: str, callee: Function, *arguments: Pointer | Register) -> Register:
        symbol = plain.define(f"json_{stem}", callee, self.at.type)
        cursor = self.text, self.end, self.at
        return self.code.call(symbol, *cursor, *arguments, returns=self.code.size_type)

    def skip(self) -> Cursor:
        """Goes to the comma or the bracket that ends this element or member."""
        code, start = self._inner()
        at, depth = Variable(start.at), Variable(code.size(0))
        is_quoted = Variable(code.constant(False, BOOL))
        with code.forever():
            here = replace(start, at=at.value)
            code.return_when(here.is_lost, here.at)
            with code.when(~is_quoted.value):
                code.return_when(depth.value.equals(0) & here.sees(",]}"), here.at)
                opens, closes = (here.sees(pair).cast(code.size_type) for pair in ("[{", "]}"))
                depth.value += opens - closes
            is_quoted.value ^= here.sees('"')
            at.value = here.ahead(here.sees("\\").cast(code.size_type) + 1).at
        return replace(self, at=self._call("skip", code))

    def member(self, key: str) -> Cursor:
        """Goes to a value of the object that starts here."""
        code, start = self._inner()
        label = plain.span_parameter(code)
        code.return_when(~start.sees("{"), start.end)
        at = Variable(start.at)
        with code.forever():
            here = replace(start, at=at.value).ahead(1)
            code.return_when(here.reads(label), here.at + label[1])
            after = here.skip()
            code.return_when(~after.sees(","), start.end)
            at.value = after.at
        return replace(self, at=self._call("member", code, *plain.text(self.code, f'"{key}":')))

    def number(self) -> Register:
        """The natural number here. For anything else, or one too large, the largest size."""
        code, start = self._inner()
        largest = 2 ** (8 * code.target.pointer_bytes) - 1
        at, total = Variable(start.at), Variable(code.size(0))
        with code.forever():
            here = replace(start, at=at.value)
            code.return_when(here.sees(",}") & (here.at > start.at), total.value)
            digit = here.peek() - ord("0")
            code.return_when((digit > 9) | (total.value >= largest // 10), code.size(-1))
            total.value = total.value * 10 + digit.cast(code.size_type)
            at.value += 1
        return self._call("number", code)

    def decode_hex(self, length: int, destination: Pointer) -> Register:
        """Whether this is a string of `length` bytes in lower-case hexadecimal."""
        code, start = self._inner()
        out, count = plain.span_parameter(code)
        is_string = start.sees('"') & start.ahead(2 * count + 1).sees('"')
        code.return_when(~is_string, code.size(0))
        byte = Variable(code.constant(0, U8))
        with code.loop(2 * count) as index:
            character = start.ahead(index + 1).peek()
            digit, letter = character - ord("0"), character - ord("a")
            code.return_when((digit > 9) & (letter > 5), code.size(0))
            byte.value = (byte.value << 4) | (digit > 9).select(letter + 10, digit)
            out.at(index >> 1).store(byte.value)
        code.return_(code.size(1))
        return self._call("hex", code, destination, self.code.size(length)).cast(BOOL)
