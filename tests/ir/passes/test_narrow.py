"""The expanded casts give the bits that NumPy and ml_dtypes give."""

import ml_dtypes
import numpy as np
import pytest

from nnjit.ir.graph.builder import Builder
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.ir.graph.primitives import Cast
from nnjit.ir.graph.rewrite import rewrite
from nnjit.ir.graph.types import ARITHMETIC, TensorType, is_integral
from nnjit.ir.passes.narrow import expand_narrow_casts

NAMES = """bfloat16 float8_e4m3fn float8_e4m3fnuz float8_e5m2 float8_e5m2fnuz float8_e8m0fnu
float6_e2m3fn float6_e3m2fn float4_e2m1fn int4 uint4 int2 uint2"""
STORAGE = [np.dtype(np.float16), *(np.dtype(getattr(ml_dtypes, name)) for name in NAMES.split())]


def every_value(dtype):
    facts = ml_dtypes.iinfo(dtype) if is_integral(dtype) else ml_dtypes.finfo(dtype)
    return np.arange(2**facts.bits).astype(f"u{dtype.itemsize}").view(dtype)


def check(x, dtype):
    builder = Builder()
    source = builder.input("x", TensorType.of(x))
    graph = builder.graph([source], [source.cast(np.dtype(dtype))])
    expanded = rewrite(graph, builder.payload, expand_narrow_casts)
    for node in expanded.nodes:
        if isinstance(node.op, Cast):
            assert {node.type.dtype, node.operands[0].type.dtype} <= ARITHMETIC
    (expected,), (found,) = (Evaluator(builder.payload).outputs(g, [x]) for g in (graph, expanded))
    bits = f"u{expected.itemsize}"
    with np.errstate(invalid="ignore"):
        both_nan = np.isnan(expected.astype(float)) & np.isnan(found.astype(float))
    wrong = (expected.view(bits) != found.view(bits)) & ~both_nan
    assert not wrong.any(), (x[wrong][:5], expected[wrong][:5], found[wrong][:5])


@pytest.mark.parametrize("dtype", STORAGE, ids=str)
def test_every_value_widens(dtype):
    for wide in ("float32", "float64", "int32", "uint8", "bool", *STORAGE[:3], STORAGE[-3]):
        x = every_value(dtype)
        with np.errstate(invalid="ignore"):
            # A format with no NaN has no rule for a negative one.
            check(x[~np.isnan(x.astype(float))] if wide in STORAGE else x, wide)


@pytest.mark.parametrize("wide", ["float32", "float64"])
@pytest.mark.parametrize("dtype", STORAGE, ids=str)
def test_values_and_ties_and_their_neighbours_narrow(dtype, wide):
    with np.errstate(all="ignore"):
        exact = np.unique(every_value(dtype).astype(float))
        exact = exact[np.isfinite(exact)]
        exact = np.append(exact, [2 * exact[-1] - exact[-2], 2 * exact[-1], 0, 1e-42, 1e30])
        points = np.concatenate([exact, (exact[1:] + exact[:-1]) / 2]).astype(wide)
        near = [points, np.nextafter(points, np.inf), np.nextafter(points, -np.inf), [np.inf]]
    near = np.concatenate(near, dtype=wide)
    check(np.concatenate([near, -near, [np.nan]], dtype=wide), dtype)


@pytest.mark.parametrize("dtype", STORAGE, ids=str)
def test_integers_narrow(dtype):
    x = np.concatenate([np.arange(-300, 300), 3 ** np.arange(39), -(3 ** np.arange(39))])
    for wide in ("int64", "int32", "uint8", "bool"):
        check(x.astype(wide), dtype)
