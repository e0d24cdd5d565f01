"""Any source of weights as named lazy tensors, matched to the types that a model expects."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from pathlib import Path

from nnjit import files
from nnjit.errors import Code, Diagnostic, Errors, NnjitError, Place, did_you_mean, error
from nnjit.ir.graph.payload import Lazy, Payload
from nnjit.ir.graph.types import Array, TensorType, is_half
from nnjit.weights.formats import numpy_files
from nnjit.weights.formats.stored import ARCHIVE_SUFFIXES, Index, Untyped, is_float, rounded

# Imported on demand, so that a job loads only its own format's libraries.
_READERS = {
    ".npy": ("formats.numpy_files", "index_npy"),
    ".npz": ("formats.numpy_files", "index_npz"),
    ".onnx": ("formats.onnx_tensors", "index_initializers"),
    ".safetensors": ("formats.safetensors_file", "index_safetensors"),
    ".json": ("formats.safetensors_file", "index_shards"),
    ".gguf": ("formats.gguf_file", "index_gguf"),
    **dict.fromkeys(ARCHIVE_SUFFIXES, ("archives", "index_archive")),
}

# Looking for a near name is slow, and stops being of use when this many are missing.
_HINTED = 20
_NAMED = 4
# A count of training steps, which every batch norm of PyTorch's has and no inference reads.
_COUNTER = "num_batches_tracked"


@dataclass(frozen=True)
class _Request:
    name: str
    type: TensorType
    place: Place | None
    layout: str


class Weights:
    """A source of weights. Its file is not touched until a tensor is checked or read.

    A front end asks for each `tensor` as it builds its graph, and then calls `settle`.
    """

    def __init__(self, path: Path, place: Place | None = None) -> None:
        self.path = path.absolute()
        self._place = place
        self._is_archive = path.suffix.lower() in ARCHIVE_SUFFIXES
        self._resolvers: list[tuple[_Request, Callable[[], Lazy]]] = []
        self._promised: dict[Lazy, Callable[[], Lazy]] = {}
        self._misses = 0
        files.spare(self.path)

    @cached_property
    def index(self) -> Index:
        """Every name in the source, with a function that opens that tensor as it is stored."""
        path, suffix = self.path, self.path.suffix.lower()
        with files.reading(path, Code.ARCHIVE_MISSING if self._is_archive else Code.WEIGHT):
            path.stat()
        if path.is_dir():
            return numpy_files.index_folder(path)
        if suffix not in _READERS:
            hint = "weights are a folder of .npy files, or a file ending in " + ", ".join(_READERS)
            raise error(Code.WEIGHT, f"`{path}` is in no known weight format", hint=hint)
        module, function = _READERS[suffix]
        index: Index = getattr(importlib.import_module(f"nnjit.weights.{module}"), function)(path)
        return index

    def listed(self) -> Index:
        """The index without the second names that a tensor may go by."""
        first = {opener: name for name, opener in reversed(self.index.items())}
        return {name: opener for name, opener in self.index.items() if first[opener] == name}

    def tensor(
        self, name: str, type: TensorType, place: Place | None = None, layout: str = ""
    ) -> Lazy:
        """The tensor `name` as `type`. `layout` says what its axes are, for hints."""
        files.spare(self.path / f"{name}.npy")  # Where it is, if the source is a folder.
        request = _Request(name, type, place, layout)
        resolve = cache(lambda: self._resolve(request))
        self._resolvers.append((request, resolve))
        self._promised[promise := Lazy(type, lambda: resolve().read())] = resolve
        return promise

    def settle(self, payload: Payload, *, needs_weights: bool) -> None:
        """Checks the tensors, and puts each in the place of its promise, with how it is stored.

        That decides the kernels and their workspace, so even a header heeds a source that it finds.
        """
        try:
            self.check()
        except NnjitError:
            if needs_weights:
                raise
            return
        payload.update({x: self._promised[y]() for x, y in payload.items() if y in self._promised})

    def check(self) -> dict[str, Lazy]:
        """Raises the faults of all the tensors asked for, or gives those tensors by name."""
        errors, found = Errors(), {}
        if self._resolvers:
            self._check_source()
        for request, resolve in self._resolvers:
            with errors.gather():
                found[request.name] = resolve()
        errors.raise_any()
        return found

    def warnings(self, spare: Iterable[str] = ()) -> tuple[Diagnostic, ...]:
        """Of the tensors that nothing asked for, but for those that the model knows to be `spare`.

        A name and a shape may match and the values mean something else. What is left over is the
        only sign of that.
        """
        if not self._resolvers or self._is_one_array:
            return ()
        known = {*spare, *(request.name for request, _ in self._resolvers)}
        used = {opener for name, opener in self.index.items() if name in known}
        left = (name for name, opener in self.listed().items() if opener not in used)
        if not (names := [name for name in left if not name.endswith(_COUNTER)]):
            return ()
        listed = ", ".join(f"`{name}`" for name in names[:_NAMED])
        more = f" and {len(names) - _NAMED:,} more" * (len(names) > _NAMED)
        message = f"nothing in the model uses {listed}{more} of `{self.path.name}`"
        hint = (
            "if the model lacks a layer that they belong to, its results are wrong. An exporter"
            " folds a batch norm into the weights before it, and may keep their names: then export"
            " the model again with these weights"
        )
        return (Diagnostic(Code.UNUSED_WEIGHTS, message, self._place, hint),)

    def _check_source(self) -> None:
        try:
            count = len(self.index)
        except NnjitError as failure:
            faults = [replace(x, place=x.place or self._place) for x in failure.diagnostics]
            if not self._is_archive:
                faults += [self._missing(request, "") for request, _ in self._resolvers]
            raise NnjitError(*faults) from None
        if self._is_one_array and count != (needed := len(self._resolvers)):
            message = f"`{self.path}` is one tensor, but the model needs {needed}"
            hint = "use a folder of NAME.npy files, or a .npz archive"
            missing = (self._missing(request, "") for request, _ in self._resolvers)
            raise NnjitError(Diagnostic(Code.WEIGHT, message, self._place, hint), *missing)

    @cached_property
    def _is_one_array(self) -> bool:
        return self.path.suffix.lower() == ".npy" and not self.path.is_dir()

    def _missing(self, request: _Request, hint: str) -> Diagnostic:
        code = Code.TENSOR_MISSING if self._is_archive else Code.WEIGHT
        message = f"weight `{request.name}` is missing from `{self.path.name}`"
        expected = f"expected shape {list(request.type.shape)}"
        return Diagnostic(code, f"{message}, {expected}", request.place, hint)

    def _near(self, name: str) -> str:
        self._misses += 1
        if self._misses > _HINTED:
            return ""
        unused = self.index.keys() - {other.name for other, _ in self._resolvers}
        return did_you_mean(name, sorted(unused))

    def _resolve(self, request: _Request) -> Lazy:
        self._check_source()
        name = self.path.stem if self._is_one_array else request.name
        if name not in self.index:
            raise NnjitError(self._missing(request, self._near(name)))
        try:
            stored = self.index[name]()
        except NnjitError as failure:
            first = failure.diagnostics[0]
            subject = f"weight `{request.name}`, expected shape {list(request.type.shape)}"
            message, place = f"{subject}: {first.message}", request.place or first.place
            raise error(first.code, message, place, first.hint) from None
        return _fitted(stored, request, Code.TENSOR_TYPE if self._is_archive else Code.WEIGHT)


def open_weights(path: Path, place: Place | None = None) -> Weights:
    """`place` is where the model names this source."""
    return Weights(path, place)


def _fitted(stored: Lazy, request: _Request, code: Code) -> Lazy:
    found, expected = stored.type, request.type

    def fault(text: str, hint: str = "") -> NnjitError:
        return error(code, f"weight `{request.name}` has {text}", request.place, hint)

    def convert() -> Array:
        if (array := rounded(stored.read(), expected.dtype)) is None:
            raise fault(f"values too large for {expected.dtype}")
        return array

    if isinstance(stored, Untyped):
        if found.bytes != expected.bytes:
            raise fault(f"{found.bytes:,} bytes, expected {expected.bytes:,} for {expected}")
        return Lazy(expected, partial(stored.read_as, expected))
    if found.shape != expected.shape:
        shapes = f"shape {list(found.shape)}, expected {list(expected.shape)}"
        hints = (_shape_hint(found, expected), request.layout)
        raise fault(shapes, "; ".join(filter(None, hints)))
    if found.dtype == expected.dtype:
        return stored
    if not (is_float(found.dtype) and is_float(expected.dtype)):
        raise fault(f"elements of {found.dtype}, expected {expected.dtype}")
    return Lazy(expected, convert, stored=(stored,) if is_half(found.dtype) else stored.stored)


def _shape_hint(found: TensorType, expected: TensorType) -> str:
    if sorted(found.shape) == sorted(expected.shape):
        return "it looks transposed"
    return "it has the right number of elements" if found.size == expected.size else ""
