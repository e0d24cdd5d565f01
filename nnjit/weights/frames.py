"""Files of inputs for a model with state, which may hold a sequence of frames."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from nnjit.errors import Code, Diagnostic, Place, error
from nnjit.ir.graph.model import ANY_SHAPE, Tensor, admits, is_symbolic
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import Array
from nnjit.weights import tensor_files


def read_frames(
    arguments: Sequence[str], inputs: Sequence[Tensor], notes: list[Diagnostic]
) -> tuple[list[list[Array]], bool]:
    """The inputs of each call, and whether any file is a sequence. One that is not is repeated."""
    arrays = tensor_files.read_tensors(arguments, inputs, notes=notes, fitter=_fit)
    stacks = (x for x in inputs if x.shape != ANY_SHAPE and arrays[x.name].ndim > len(x.shape))
    counts = {x.name: len(arrays[x.name]) for x in stacks}
    if 0 in counts.values() or len(set(counts.values())) > 1:
        found = ", ".join(f"`{name}` has {count}" for name, count in counts.items())
        message = f"every sequence needs the same number of frames, and at least one: {found}"
        raise error(Code.INPUT, message)
    frames = [
        [x[at, ...] if name in counts else x for name, x in arrays.items()]
        for at in range(max(counts.values(), default=1))
    ]
    return frames, bool(counts)


def _fit(stored: Lazy, tensor: Tensor, side: str, place: Place) -> Array:
    """With one more axis than the tensor, if the file has that or a multiple of its elements."""
    stored = tensor_files.typed(stored, tensor, place)
    sequence, found = replace(tensor, shape=("frames", *tensor.shape)), stored.type.fixed_shape
    if tensor.shape == ANY_SHAPE:
        is_sequence = False
    elif is_symbolic(tensor):
        is_sequence = admits(sequence.shape, found)
    else:
        is_sequence = admits(sequence.shape, found) or stored.type.size != tensor.type.size
    return tensor_files.fit(stored, sequence if is_sequence else tensor, side, place)
