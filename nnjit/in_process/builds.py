"""Chooses what to compile for the shapes that a model meets, so that few builds serve them all.

The first shapes are compiled as they are. When others come, the dimensions that have changed get
bounds, with room to spare, and that build takes the place of the last. A model that cannot be built
so is compiled for each shape: only the latest are kept, and they share their weights.

A state that grows is met with a long prompt and then single steps, so such a model has bounds from
the start.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from weakref import WeakValueDictionary

from nnjit import compiler, parse
from nnjit.errors import Code, NnjitError
from nnjit.in_process.bounds import Dimensions, Shapes
from nnjit.ir.graph.model import Model, Tensor
from nnjit.ir.graph.sizing import OutOfBounds, sizes_of_inputs
from nnjit.ir.sizes import UNBOUNDED
from nnjit.options import MOST_SIZE, Options
from nnjit.parse.state import Stateful
from nnjit.runtime.jit import Loaded
from nnjit.weights.storage import Residents

# A bound is this many times the largest size so far, or less if that would take too much memory.
# Room that is never used costs only addresses.
_HEADROOMS = 4, 2, 1
_SPARE_WORKSPACE_BYTES = 2**30
# The elements that the unbounded sizes of a model's data can make together, at first.
_FIRST_GUESS = 2**12
_FIRST_CAPACITY = 2048
_MOST_SPECIALISED = 8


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
        return self._specialised.get(shapes)

    def add(self, shapes: Shapes) -> Loaded:
        if not self.is_open:
            self.load_whole()
            assert self._general
            return self._general
        if self._may_grow and (loaded := self._growing(shapes)):
            return loaded
        # Shapes that the model refuses must not cost it the code that it has.
        exact = self._bounded(self._dimensions.spanning([shapes]))
        if not self._seen:
            self._general, self._seen = compiler.load(exact, self._options), [shapes]
            return self._general
        if self._can_widen and self._widen(shapes) and (loaded := self.ready(shapes)):
            return loaded
        if len(self._specialised) == _MOST_SPECIALISED:
            del self._specialised[next(iter(self._specialised))]
        residents = self._residents if self._options.archive is None else None
        self._specialised[shapes] = compiler.load(exact, self._options, residents)
        return self._specialised[shapes]

    def _growing(self, shapes: Shapes) -> Loaded | None:
        """A build with bounds on all that the state does not fix, if the state grows."""
        assert isinstance(self._source, Stateful)
        length = max(self._guesses.values(), default=_FIRST_CAPACITY) // _HEADROOMS[0]
        seen = [shapes, self._dimensions.stretched(shapes, length, but=self._source.dimensions)]
        try:
            model = self._bounded(self._dimensions.spanning(seen, _HEADROOMS[0]))
        except NnjitError:
            return None
        self._may_grow = any(state.length for state in model.states)
        if self._may_grow:
            self._general = None
            self._general = compiler.load(model, self._options, self._residents)
        return self.ready(shapes) if self._may_grow else None

    def raise_bounds(self, failure: OutOfBounds) -> bool:
        """Whether the size that was found is over a bound that is only a guess."""
        over = {x: n for x, n in failure.found.items() if x in self._guesses and n <= MOST_SIZE}
        if any(found > self._guesses[name] for name, found in over.items()):
            self._guesses |= {name: min(2 * found, MOST_SIZE) for name, found in over.items()}
            self._general, self._seen = None, self._seen if len(self._seen) > 1 else []
            self._specialised.clear()
        return bool(over)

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
                self._can_widen = failure.code in (Code.LIMIT, Code.MEMORY_LIMIT)
                if not self._can_widen:
                    break
            else:
                self._seen, self._headroom = seen, headroom
                return True
        return False

    def _bounded(self, options: Options) -> Model:
        """With a guess for each found size that has no bound."""
        model = built(self._source, options)
        names = [x.name for x in model.graph.symbols if x.is_found and x.most == UNBOUNDED]
        firsts = {name: max(2, round(_FIRST_GUESS ** (1 / len(names)))) for name in names}
        lengths = (state.length for state in model.states)
        firsts |= {x.name: _FIRST_CAPACITY for x in lengths if x and x.most == UNBOUNDED}
        if not firsts:
            return model
        guesses = {name: (0, self._guesses.setdefault(name, n)) for name, n in firsts.items()}
        return built(self._source, replace(options, dims={**options.dims, **guesses}))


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
    """The caller gets no list of diagnostics, so the one that may mean wrong results is raised."""
    model = compiler.build_model(source, options, needs_weights=options.archive is None)
    for diagnostic in model.warnings:
        if diagnostic.code == Code.UNUSED_WEIGHTS:
            warnings.warn(str(diagnostic), stacklevel=1)
    return model
