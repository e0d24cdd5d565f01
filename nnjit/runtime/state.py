"""A stream's state in this process."""

from __future__ import annotations

import mmap
import threading

import numpy as np

from nnjit import pages
from nnjit.errors import Code, error
from nnjit.ir.graph.model import admits
from nnjit.ir.graph.sizing import OutOfBounds, with_sizes
from nnjit.ir.graph.types import I32, Array
from nnjit.ir.kernel.layouts import StateBlock


class Memory:
    """The bytes of a state. They take their layout from the code that they are given to."""

    def __init__(self) -> None:
        self.layout, self.block = StateBlock(), np.zeros(0, np.uint8)
        self._header = self.block.view(I32)
        self.lock = threading.Lock()
        """Held for the length of a call."""
        self._spare = self.layout, self.block

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(self._header.tolist())

    def tensors(self) -> list[Array]:
        """Copies, in their true shapes."""
        sizes = {x.name: n for x, n in zip(self.layout.lengths, self.lengths, strict=True)}
        return [
            np.asarray(
                kept.elements(self.block)[kept.layout.positions(with_sizes(kept.type.shape, sizes))]
            )
            for kept in self.layout.tensors
        ]

    def copy(self) -> Memory:
        other = Memory()
        with self.lock:
            other._fill(self.layout, self.tensors())
        return other

    def cleared(self) -> Memory:
        """A fresh one in place of this. It takes over the pages, which cost time to map again."""
        other = Memory()
        with self.lock:
            other._spare = (self.layout, self.block) if self.layout else self._spare
        return other

    def adopt(self, layout: StateBlock) -> None:
        """Keeps the values. A memory that has none yet starts fresh."""
        if layout == self.layout:
            self.layout = layout
        else:
            self._fill(layout, self.tensors() or [kept.state.fresh() for kept in layout.tensors])

    def _fill(self, layout: StateBlock, tensors: list[Array]) -> None:
        (earlier, block), self._spare = self._spare, (StateBlock(), self.block[:0].copy())
        try:
            if earlier != layout:
                # In small pages, since a cache uses only the start of each head's room.
                block = pages.zeroed(layout.bytes, mmap.PAGESIZE, huge=False)[: layout.bytes]
        except OSError:
            raise error(Code.LIMIT, f"no memory for {layout.bytes:,} bytes of state") from None
        lengths = {}
        for kept, tensor in zip(layout.tensors, tensors, strict=True):
            found = f"state `{kept.state.name}` is {list(tensor.shape)}"
            if not admits(kept.type.shape, tensor.shape):
                message = f"{found}, and these inputs need {kept.type}"
                raise error(Code.INPUT, message, hint="call `reset` first, or use another stream")
            if (symbol := kept.state.length) and (axis := kept.state.growing_axis) is not None:
                lengths[symbol] = tensor.shape[axis]
                # The code is older than the state: another thread has raised the capacity since.
                if lengths[symbol] > symbol.most:
                    failure = error(Code.SIZE, f"{found}, and `{symbol}` ends at {symbol.most}")
                    raise OutOfBounds.of(failure, {symbol.name: lengths[symbol]})
            kept.elements(block)[kept.layout.positions(tensor.shape)] = tensor
        self.layout, self.block = layout, block
        self._header = block[: I32.itemsize * len(lengths)].view(I32)
        self._header[:] = [lengths[symbol] for symbol in layout.lengths]
