"""A program loaded into this process."""

from __future__ import annotations

import ctypes
import operator
import sysconfig
import weakref
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, TypeAlias

import numpy as np

from nnjit import pages
from nnjit.errors import Code, NnjitError, error
from nnjit.ir.graph.types import Array
from nnjit.ir.kernel.program import Placement, Program, Status
from nnjit.llvm import machine
from nnjit.llvm.program import hosted
from nnjit.runtime.sizes import CallSizes, size_failure, true_parts
from nnjit.runtime.state import Memory

_REMEMBERED_SHAPES = 1024
_METHOD_NAME, _METH_O = ctypes.c_char_p(b"try"), 8

Shortcut: TypeAlias = Callable[[tuple[Any, ...]], Any]


def _builtin(address: int) -> Callable[[Any], Any]:
    """The `try` at this address as one of CPython's own functions, which cost less than ctypes'."""
    api, pointer = ctypes.pythonapi, ctypes.c_void_p
    maker, name = (ctypes.cast(x, pointer).value for x in (api.PyLong_FromSsize_t, _METHOD_NAME))
    # The array is the function's `self`, and holds its `PyMethodDef` too, so both last as long.
    words = np.array([maker, name, address, _METH_O, 0], np.uintp)
    new = ctypes.PYFUNCTYPE(ctypes.py_object, pointer, ctypes.py_object, pointer)
    function: Callable[[Any], Any] = new(("PyCFunction_NewEx", api))(
        words[1:].ctypes.data, words, None
    )
    return function


class _Code:
    """Machine code, and its threads. `call` releases the interpreter's lock."""

    def __init__(self, program: Program, placement: Placement, *, is_timed: bool = False) -> None:
        module = hosted.generate(program, placement, is_timed=is_timed)
        self._object = machine.LoadedObject(machine.object_code(module), program.target)
        self.call = self.function("call", ctypes.c_int, ctypes.py_object)
        self.try_: Callable[[tuple[Any, ...]], int] | None = None
        if hosted.is_brief(program) and not sysconfig.get_config_var("Py_GIL_DISABLED"):
            self.try_ = _builtin(self._object.address(f"{hosted.PREFIX}_try"))
        stop = self.function("stop", ctypes.c_int)
        # The finaliser holds the object, so that the threads end before their code goes.
        finaliser = weakref.finalize(self, lambda _: stop(), self._object)
        # When Python exits, a daemon thread may still be calling.
        finaliser.atexit = False

    def function(self, name: str, *signature: Any) -> Callable[..., Any]:
        return ctypes.CFUNCTYPE(*signature)(self._object.address(f"{hosted.PREFIX}_{name}"))


class Loaded:
    """Takes arrays of the program's types that are dense and aligned. The caller checks that."""

    def __init__(self, program: Program, placement: Placement, blob: Array) -> None:
        self.program, self._placement, self.blob = program, placement, blob
        self._code = _Code(program, placement)
        self._fixed = None if program.symbols else CallSizes.of(program)
        self.sizes_for = lru_cache(_REMEMBERED_SHAPES)(partial(CallSizes.of, program))
        self.memory, self._has_state = Memory(), bool(program.state)
        # Each thread that is calling holds one.
        self._workspaces: list[Array] = []

    def __call__(
        self, inputs: Sequence[Any], memory: Memory | None = None, code: _Code | None = None
    ) -> list[Array]:
        """With no `memory`, a model with state has one stream of its own."""
        if not self._has_state:
            return self._run(inputs, None, code)
        with (memory := memory or self.memory).lock:
            if memory.layout is not self.program.state:
                memory.adopt(self.program.state)
            return self._run(inputs, memory, code)

    def _run(self, inputs: Sequence[Any], memory: Memory | None, code: _Code | None) -> list[Array]:
        sizes = self._fixed or self.sizes_for(
            tuple([x.shape for x in inputs]), memory.lengths if memory else ()
        )
        state, outputs = memory.block if memory else self.blob, []
        try:
            # A comprehension costs as much again as the array.
            for shape, dtype in sizes.room:
                outputs.append(np.empty(shape, dtype))
            try:
                workspace = self._workspaces.pop()
            except IndexError:
                workspace = self._new_workspace()
        except (MemoryError, OSError):
            raise error(Code.LIMIT, f"no memory to run `{self.program.name}`") from None
        entries = sizes.entries.copy() if sizes.finds else sizes.entries
        status = (code or self._code).call(
            (*inputs, *outputs, workspace, self.blob, entries, state)
        )
        self._workspaces.append(workspace)
        if status:
            raise self._failure(status, entries)
        return true_parts(self.program, outputs, entries) if sizes.finds else outputs

    def shortcut(self, memory: Memory) -> Shortcut | None:
        """For a brief program, after a call with this memory: a way to call it with little Python.

        It keeps the GIL, so it needs no lock and only one workspace. Where it gives None nothing
        has changed, and an ordinary call says why.
        """
        if not self._fixed or not (call := self._code.try_):
            return None
        with memory.lock:
            if self._has_state and memory.layout is not self.program.state:
                return None
            block, workspace = memory.block, self._brief_workspace
        samples = (np.empty(0, buffer.type.dtype) for buffer in self.program.inputs)
        rest = workspace, self.blob, self._fixed.entries, block, *samples
        first, *others = (np.empty(*room).copy for room in self._fixed.room)

        # Each holds this build, whose code it calls.
        def one(inputs: tuple[Any, ...], _: object = self) -> Array | None:
            output = first()
            return None if memory.block is not block or call((*inputs, output, *rest)) else output

        def several(inputs: tuple[Any, ...], _: object = self) -> tuple[Array, ...] | None:
            outputs = first(), *map(operator.call, others)
            return None if memory.block is not block or call(inputs + outputs + rest) else outputs

        return several if others else one

    @cached_property
    def _brief_workspace(self) -> Array:
        return self._new_workspace()

    def _failure(self, status: int, entries: Array) -> NnjitError:
        if status == Status.INDEX_OUT_OF_RANGE:
            message = f"`{self.program.name}` met an index outside the axis that it indexes"
            return error(Code.INDEX_RANGE, message, hint="`nnjit.evaluate` names the node")
        return size_failure(self.program, entries)

    def _new_workspace(self) -> Array:
        size = self.program.plan.bytes
        is_large = size > pages.HUGE_PAGE_BYTES // 4
        return pages.zeroed(size, pages.HUGE_PAGE_BYTES if is_large else self.program.align)

    @cached_property
    def _timed(self) -> _Code:
        return _Code(self.program, self._placement, is_timed=True)

    def profile(self, inputs: Sequence[Array]) -> list[float]:
        """The seconds that each of the program's calls takes in one run."""
        start = self._timed.function("clocks", ctypes.POINTER(ctypes.c_int64))()
        clocks = np.ctypeslib.as_array(start, (1 + len(self.program.calls),))
        clocks[:] = 0
        self(inputs, code=self._timed)
        return [nanoseconds / 1e9 for nanoseconds in clocks[1:].tolist()]
