"""Each target's 8-bit products use its own instructions, also where this CPU cannot run them."""

import numpy as np
import pytest

import nnjit
from tests.artifacts import onnx_model


@pytest.mark.parametrize(
    ("options", "instruction"),
    [
        ({"target": "generic"}, "pmaddwd\t%xmm"),
        ({"target": "avx2"}, "vpmaddwd\t%ymm"),
        ({"target": "avx2", "features": "+avxvnni"}, "vpdpbusd\t%ymm"),
        ({"target": "avx2", "features": "+avx512vnni"}, "vpmaddwd\t%ymm"),
        ({"target": "avx512"}, "vpmaddwd\t%zmm"),
        ({"target": "avx512", "features": "+avx512vnni"}, "vpdpbusd\t%zmm"),
        ({"target_triple": "aarch64-linux-gnu"}, "sadalp"),
        ({"target_triple": "aarch64-linux-gnu", "cpu": "cortex-a76"}, "sdot"),
        ({"cpu": "cortex-m4"}, "smlad"),
        ({"target_triple": "thumbv8.1m.main-none-eabihf", "cpu": "cortex-m55"}, "vmlava.s8"),
    ],
    ids=str,
)
def test_the_instruction_is_in_the_assembly(tmp_path, options, instruction):
    text = "m (int8[13, 64] x) => (int32[13, 37] y) { y = MatMulInteger(x, w) }"
    model = onnx_model(text, w=np.random.default_rng(0).integers(-128, 128, (64, 37), np.int8))
    built = nnjit.compile(model, emit="asm", output=tmp_path / "m.s", **options)
    assert instruction in built.path.read_text()
