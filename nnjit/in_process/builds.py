"""Chooses what to compile for the shapes that a model meets, so that few builds serve them all.

The first shapes are compiled as they are. When others come, the dimensions that have changed get
bounds, with room to spare, and that build takes the place of the last. A model that cannot be built
so is compiled for each shape: only the latest are kept, and they share their weights.

A state that grows is met with a long prompt and then single steps, so such a model has bounds from
the start, and a build for each batch size that its streams have.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar
from weakref import WeakValueDictionary

from nnjit import compiler, parse
from nnjit.errors import Code, NnjitError
from nnjit.in_process.bounds import Dimensions, Shapes
from nnjit.ir.graph.model import Model, Tensor
from nnjit.ir.graph.sizing import OutOfBounds, sizes_of_inputs, unbounded
from nnjit.options import MOST_SIZE, Options
from nnjit.parse.state import Stateful
from nnjit.runtime.jit import Loaded
from nnjit.weights.storage import Residents

# A bound is this many times the largest size so far, or less if that would take too much memory.
# Room that is never used costs only addresses.
_HEADROOMS = 4, 2, 1
_SPARE_WORKSPACE_BYTES, _SPARE_PROMPT_BYTES = 2**30, 2**32
# The same, for a guess that has proved too low.
_GROWTHS = 2, 1.125
# The elements that the unbounded sizes of a model's data can make together, at first.
_FIRST_GUESS = 2**12
_FIRST_CAPACITY = 2048
_MOST_SPECIALISED = 8

TOO_LARGE = Code.LIMIT, Code.MEMORY_LIMIT
Key = TypeVar("Key")


class Builds:
    """The caller holds the compiler's lock."""

    def __init__(self, source: parse.Source, options: Options, inputs: Sequence[Tensor]) -> None:
        self._source, self._options = source, options
        self._dimensions = Dimensions(inputs, options)
        self._seen: list[Shapes] = []
        """Those that the general build did not take when they came."""
        self._general: Loaded | None = None
        self._headroom = 1
        self._may_grow = isinstance(source, Stateful)
        self._can_widen = options.archive is None
        self._specialised: dict[Shapes, Loaded] = {}
        self._growing: dict[tuple[int, ...], Loaded] = {}
        """By the state's fixed sizes. It is replaced and never changed, for the sake of `ready`."""
        self._residents: Residents = WeakValueDictionary()
        self._guesses: dict[str, int] = {}
        self.is_open = self._dimensions.has_open

    def load_whole(self) -> Model:
        """For a model whose options leave no dimension open."""
        model = self._bounded(self._options)
        self._general = compiler.load(model, self._options)
        return model

    def ready(self, shapes: Shapes) -> Loaded | None:
        """This alone needs no lock."""
        if (general := self._general) and (not self.is_open or _takes(general, shapes)):
            return general
        growing = (loaded for loaded in self._growing.values() if _takes(loaded, shapes))
        return self._specialised.get(shapes) or next(growing, None)

    def add(self, shapes: Shapes) -> Loaded:
        if not self.is_open:
            self.load_whole()
            assert self._general
            return self._general
        if self._may_grow and (loaded := self._add_growing(shapes)):
            return loaded
        # Shapes that the model refuses must not cost it the code that it has.
        exact = self._bounded(self._dimensions.spanning([shapes]))
        if not self._seen:
            self._general, self._seen = compiler.load(exact, self._options), [shapes]
            return self._general
        if self._can_widen and self._widen(shapes) and (loaded := self.ready(shapes)):
            return loaded
        self._specialised = _with_room(self._specialised)
        residents = self._residents if self._options.archive is None else None
        self._specialised[shapes] = compiler.load(exact, self._options, residents)
        return self._specialised[shapes]

    def _add_growing(self, shapes: Shapes) -> Loaded | None:
        """A build with bounds on all that the state does not fix, if the state grows."""
        assert isinstance(self._source, Stateful)
        capacity = max(self._guesses.values(), default=_FIRST_CAPACITY)
        # Attention over a prompt as long as a large cache may not fit, where the steps would.
        tries = (capacity // _HEADROOMS[0], _HEADROOMS[0]), *((1, x) for x in _HEADROOMS)
        for length, headroom in tries:
            seen = [shapes, self._dimensions.stretched(shapes, length, self._source.dimensions)]
            try:
                model = self._bounded(self._dimensions.spanning(seen, headroom))
            except NnjitError:
                return None
            if not model.lengths or _largest_bytes(model) <= _SPARE_PROMPT_BYTES:
                break
        self._may_grow = bool(model.lengths)
        if self._may_grow:
            batch = tuple(n for x in model.states for n in x.type.shape if isinstance(n, int))
            self._growing = _with_room({x: y for x, y in self._growing.items() if x != batch})
            self._growing = self._growing | {
                batch: compiler.load(model, self._options, self._residents)
            }
        return self.ready(shapes) if self._may_grow else None

    def raised(self, failure: OutOfBounds) -> list[dict[str, int]]:
        """Bounds to try in turn, if the size that was found is over one that is only a guess."""
        over = {x: n for x, n in failure.found.items() if x in self._guesses and n <= MOST_SIZE}
        if all(found <= self._guesses[name] for name, found in over.items()):
            # Another thread has raised them.
            return [over] if over else []
        return [
            {x: min(int(n * growth), MOST_SIZE) for x, n in over.items()} for growth in _GROWTHS
        ]

    def guess(self, bounds: dict[str, int], *, lower: bool = False) -> dict[str, int]:
        """Raises the guesses to these bounds, or lowers them. Gives them as they were."""
        earlier = {name: self._guesses[name] for name in bounds}
        bounds = bounds if lower else {name: max(n, earlier[name]) for name, n in bounds.items()}
        if bounds != earlier:
            self._guesses |= bounds
            self._general, self._seen = None, self._seen if len(self._seen) > 1 else []
            self._specialised, self._growing = {}, {}
        return earlier

    def _widen(self, shapes: Shapes) -> bool:
        """Whether the general build has been made anew."""
        seen = [x for x in self._seen if [*map(len, x)] == [*map(len, shapes)]] + [shapes]
        if len(seen) == 1:
            return False
        # Then it is only a check that refuses them, such as where a size of 1 is to broadcast.
        if self._general and self._dimensions.covers(seen[:-1], self._headroom, shapes):
            return False
        for headroom in _HEADROOMS:
            try:
                model = self._bounded(self._dimensions.spanning(seen, headroom))
                if headroom > 1 and _largest_bytes(model) > _SPARE_WORKSPACE_BYTES:
                    continue
                # Its weights go before the next are packed.
                self._general = None
                self._general = compiler.load(model, self._options, self._residents)
            except NnjitError as failure:
                self._can_widen = failure.code in TOO_LARGE
                if not self._can_widen:
                    break
            else:
                self._seen, self._headroom = seen, headroom
                return True
        return False

    def _bounded(self, options: Options) -> Model:
        """With a guess for each capacity and each found size that has no bound."""
        model = built(self._source, options)
        # Capacities come first: with them, arithmetic on shapes may have no size left to find.
        for first_guesses in (_first_capacities, _first_found):
            while firsts := first_guesses(model, options):
                guesses = {x: (0, self._guesses.setdefault(x, n)) for x, n in firsts.items()}
                options = replace(options, dims={**options.dims, **guesses})
                model = built(self._source, options)
        return model


def _first_capacities(model: Model, options: Options) -> dict[str, int]:
    """A length that only a mask's bound limits needs one too, since that bound is a guess."""
    return {x.name: _FIRST_CAPACITY for x in model.lengths if x.name not in options.bounds}


def _first_found(model: Model, options: Options) -> dict[str, int]:
    names = [x.name for x in unbounded(model.graph) if x.is_found and x.name not in options.bounds]
    return {name: max(2, round(_FIRST_GUESS ** (1 / len(names)))) for name in names}


def _with_room(builds: dict[Key, Loaded]) -> dict[Key, Loaded]:
    """The latest, with room for one more."""
    return dict([*builds.items()][1 - _MOST_SPECIALISED :])


def _takes(loaded: Loaded, shapes: Shapes) -> bool:
    for buffer, shape in zip(loaded.program.inputs, shapes, strict=True):
        pairs = zip(buffer.type.shape, shape, strict=False)
        if buffer.type.rank != len(shape) or any(isinstance(a, int) and a != b for a, b in pairs):
            return False
    with suppress(NnjitError):
        # Whether they suit a state that grows is for each stream to find.
        if loaded.program.state.lengths:
            sizes_of_inputs([(x.name, x.type) for x in loaded.program.inputs], shapes)
        else:
            loaded.sizes_for(shapes, ())
        return True
    return False


def _largest_bytes(model: Model) -> int:
    return max(node.type.bytes for node in model.graph.nodes if not node.is_constant)


def built(source: parse.Source, options: Options) -> Model:
    """The caller gets no list of diagnostics, so those that bear on the results are raised."""
    model = compiler.build_model(source, options, needs_weights=options.archive is None)
    for diagnostic in model.warnings:
        if diagnostic.code in (Code.UNUSED_WEIGHTS, Code.NARROWED, Code.CLASS_NUMBERS):
            warnings.warn(str(diagnostic), stacklevel=1)
    return model
