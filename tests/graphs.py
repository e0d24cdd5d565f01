"""Builds small graphs, and holds their compiled code to the float64 evaluator."""

import ctypes
import mmap
from dataclasses import replace

import numpy as np
from hypothesis import strategies as st

from nnjit.ir.graph.builder import Builder
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.ir.graph.model import Model, Tensor
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.sizing import with_sizes
from nnjit.ir.graph.types import F32, TensorType
from nnjit.ir.passes import simplify
from nnjit.ir.schedule import Goals, schedule
from nnjit.ir.sizes import Symbol, most
from nnjit.llvm import machine
from nnjit.runtime.jit import Loaded
from nnjit.targets import choose_target, runs_on
from nnjit.weights import storage

TARGETS = ("generic", "avx2", "avx512")
AWKWARD = st.sampled_from([1, 2, 3, 5, 7, 8, 9, 13, 15, 16, 17, 31, 33, 63, 65])
SMALL = st.integers(1, 7)


def goals_for(name="native", **options):
    """Where this CPU lacks the instructions, LLVM splits the target's vectors into ones it has."""
    host = machine.host()
    target = choose_target(host, name)
    if not runs_on(target, host):
        best = choose_target(host)
        target = replace(target, features=best.features, fused_bytes=best.fused_bytes)
    return Goals(target, **options)


def _goals(names):
    is_small = st.sampled_from([False, False, False, True])
    threads = st.sampled_from([1, 1, 3])
    return st.builds(goals_for, st.sampled_from(names), threads=threads, optimize_size=is_small)


GOALS = _goals(TARGETS)
# Integer products use intrinsics, which LLVM cannot split.
RUNNABLE_GOALS = _goals(
    ["native", *(x for x in TARGETS if runs_on(choose_target(machine.host(), x), machine.host()))]
)


def before_guard_page(array):
    """A copy that ends where an unreadable page starts."""
    pages = -(-array.nbytes // mmap.PAGESIZE)
    whole = np.frombuffer(mmap.mmap(-1, (pages + 1) * mmap.PAGESIZE), np.uint8)
    end = pages * mmap.PAGESIZE
    guard = ctypes.c_void_p(whole.ctypes.data + end)
    assert ctypes.CDLL(None).mprotect(guard, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    copy = whole[end - array.nbytes : end].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def _garbage(size):
    """As floats, these are NaNs."""
    return before_guard_page(np.full(size, 0xFF, np.uint8))


class Sketch:
    """A graph in the making, with seeded values for its inputs and weights."""

    def __init__(self, seed=0):
        self.builder, self.random = Builder(), np.random.default_rng(seed)
        self.inputs, self.arrays = [], []
        self.sizes = {}

    def size(self, value, low=0, high=None):
        """A size that varies between the bounds, and has this value in the inputs."""
        name = f"n{len(self.sizes)}"
        self.sizes[name] = value
        return Symbol(name, low, 3 * value + 5 if high is None else high).size

    def fixed(self, shape):
        return with_sizes(tuple(shape), self.sizes)

    def _values(self, shape, dtype, scale=1.0):
        if np.dtype(dtype).kind == "f":
            return np.asarray(self.random.standard_normal(shape) * scale, dtype)
        limits = np.iinfo(dtype)
        low, high = max(limits.min, -128), min(limits.max, 255)
        return self.random.integers(low, high, shape, dtype, endpoint=True)

    def given(self, array, shape=None):
        """Only a name can be the size of an input, so any other formula gets one of its own."""
        shape = array.shape if shape is None else shape
        named = tuple(
            n if isinstance(n, int) or n.symbol else self.size(value, 0, most(n))
            for n, value in zip(shape, array.shape, strict=True)
        )
        self.arrays.append(array)
        self.inputs.append(
            self.builder.input(f"x{len(self.inputs)}", TensorType(array.dtype, named))
        )
        return self.inputs[-1].reshape(shape)

    def input(self, *shape, dtype=F32):
        return self.given(self._values(self.fixed(shape), dtype), shape)

    def weight(self, *shape, dtype=F32):
        scale = np.prod(shape[:-1]) ** -0.5
        return self.builder.constant("w", Lazy.of(self._values(shape, dtype, scale)))

    def model(self, *outputs):
        inputs = tuple(Tensor(x.op.name, x.dtype, x.shape) for x in self.inputs)
        named = tuple(Tensor(f"y{at}", y.dtype, y.shape) for at, y in enumerate(outputs))
        graph = self.builder.graph(self.inputs, outputs)
        return Model("sketch", graph, self.builder.payload, inputs, named)

    def program(self, *outputs, goals=None):
        model = self.model(*outputs)
        simplified = replace(model, graph=simplify(model.graph, model.payload))
        return schedule(simplified, goals or goals_for())

    def run(self, program, **found):
        """Gives the status and the outputs. Every buffer ends at a guard page, at its true size."""
        placement, blob = storage.place_in_memory(program, "section", 0)
        inputs = [before_guard_page(array) for array in self.arrays]
        given = [self.sizes.get(symbol.name, -1) for symbol in program.symbols]
        types = [buffer.type for buffer in program.outputs]
        outputs = [
            _garbage(x.bytes).view(x.dtype).reshape(x.shape)
            for x in with_sizes(tuple(types), self.sizes | found)
        ]
        sizes = before_guard_page(np.array(given, np.int32))
        memory = _garbage(program.plan.bytes), before_guard_page(blob), sizes, _garbage(0)
        loaded = Loaded(program, placement, blob)
        status = loaded._code.call((*inputs, *outputs, *memory))
        assert status or sizes.tolist() == [(self.sizes | found)[x.name] for x in program.symbols]
        assert [x.tobytes() for x in inputs] == [x.tobytes() for x in self.arrays]
        return status, outputs

    def check(self, *outputs, goals=None):
        model, program = self.model(*outputs), self.program(*outputs, goals=goals)
        sizes = {x.name: x.least for x in program.symbols} | self.sizes
        expected = Evaluator(model.payload, wide=True).outputs(model.graph, self.arrays, sizes)
        status, found = self.run(program, **sizes)
        assert status == 0
        for got, wanted in zip(found, expected, strict=True):
            assert_close(got, wanted)
        return program


def assert_close(got, wanted):
    """Within 1e-5 of the largest value for float32, and exact for integers."""
    assert got.shape == wanted.shape
    if got.dtype.kind != "f":
        np.testing.assert_array_equal(got, wanted)
        return
    scale = max(1, np.abs(wanted[np.isfinite(wanted)]).max(initial=0))
    tolerance = 1e-5 if got.dtype == F32 else 1e-13
    np.testing.assert_allclose(got, wanted, rtol=0, atol=tolerance * scale)


def kinds(program):
    return [call.kind for call in program.calls]
