import ctypes
import hashlib

import numpy as np
import pytest

from nnjit.ir.graph.types import BOOL, I32
from nnjit.llvm import machine
from nnjit.llvm.builder.function import Function
from nnjit.llvm.builder.module import Module
from nnjit.llvm.entry import cpu, plain
from nnjit.llvm.entry.sha256 import has_digest
from nnjit.targets import choose_target


@pytest.mark.parametrize("is_portable", [True, False])
def test_agrees_with_hashlib_around_every_block_boundary(monkeypatch, is_portable):
    if is_portable:
        monkeypatch.setattr(cpu, "has_features", lambda code, _: code.constant(False, BOOL))
    target = choose_target(machine.host())
    code = Function(Module("test", target))
    code.return_(has_digest(plain.span_parameter(code), code.pointer_parameter()).cast(I32))
    code.module.export("check", code)
    loaded = machine.LoadedObject(machine.object_code(code.module), target)
    signature = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p, ctypes.c_size_t, ctypes.c_char_p)
    check = signature(loaded.address("test_check"))

    for length in [*range(200), 100_003]:
        data = np.random.default_rng(length).bytes(length)
        digest = bytearray(hashlib.sha256(data).digest())
        assert check(data, length, bytes(digest)) == 1
        digest[length % 32] ^= 1
        assert check(data, length, bytes(digest)) == 0
