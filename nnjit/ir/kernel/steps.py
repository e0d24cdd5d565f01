"""The steps that kernels are made of. Each is the input of one generator in `nnjit.llvm`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias, TypeVar, cast

from nnjit.ir.kernel.expression import Access, Expression, Load, Rebuilder, Store, Total, walk
from nnjit.ir.kernel.index import Axis, Binding, Index
from nnjit.ir.sizes import Size, product


@dataclass(frozen=True)
class Sweep:
    """One pass over a nest's inner axes: combines a term into each total, then stores."""

    terms: tuple[tuple[Total, Expression], ...] = ()
    stores: tuple[Store, ...] = ()


@dataclass(frozen=True)
class Vectors:
    """A nest takes `count` vectors of `lanes` at a time along `axis`.

    If that is an inner axis, `rows` points of the last outer one go through each sweep together.
    """

    axis: Axis
    lanes: int
    count: int = 1
    rows: int = 1


@dataclass(frozen=True)
class Nest:
    """Elementwise work and reductions:

        for outer:
            for each sweep:
                for inner: total = combine(total, term); then the sweep's stores
            the nest's stores

    Later terms and stores may use earlier totals. A softmax is three sweeps: for the maximum, for
    the sum of the powers, and to store their shares. Elementwise work has only stores.

    A nest is `ordered` if a point may read what an earlier one wrote or combined.
    """

    outer: tuple[Axis, ...]
    stores: tuple[Store, ...] = ()
    inner: tuple[Axis, ...] = ()
    sweeps: tuple[Sweep, ...] = ()
    ordered: bool = False
    vectors: Vectors | None = None


@dataclass(frozen=True)
class Instruction:
    """A multiply-add: each of `lanes` sums gains `terms` products, from neighbours in the depth."""

    name: str
    terms: int
    lanes: int
    registers: int
    """Those that a tile has for its sums and operands."""
    operand_registers: int = 1
    product_cost: int = 1
    """In machine instructions, as is the next."""
    load_cost: float = 1
    most_rows: int = 12
    """A row may need a general register for its address."""
    sum_registers: int = 1
    unpacking_cost: float = 0
    """To make one vector of narrow weights ready."""


@dataclass(frozen=True)
class Tile:
    """The sums that a product keeps in registers: `height` rows × `vectors` of columns."""

    height: int
    vectors: int
    instruction: Instruction
    unroll: tuple[int, ...] = ()
    """For each depth axis, how many of its positions one turn of its loop takes."""
    panel: int = 0
    """The elements of one panel of packed weights, to fetch the next while this one is used."""
    streams: bool = False
    """Whether the weights are in panels of the usual width, and each load fetches ahead itself."""
    padded: bool = False
    """Whether the right side may be read in whole vectors past the last column."""
    peels: bool = False
    """Whether tiles that meet the padding have code of their own."""
    is_straight: bool = False
    """Whether the whole depth is unrolled, so that overlapping windows can share their loads."""

    @property
    def lanes(self) -> int:
        return self.instruction.lanes

    @property
    def width(self) -> int:
        return self.vectors * self.lanes


@dataclass(frozen=True)
class Pooling:
    """A pool within a convolution: each row stands for the `members` pixels of one window.

    Each member has its own sum. `term` is made from that, and `total` combines the terms.
    """

    members: Axis
    total: Total
    term: Expression


@dataclass(frozen=True)
class Blockwise:
    """Both sides are codes, and the last axis of the depth runs over a block that shares a scale:

        sum = Σ over blocks of scale × (start + Σₖ left[m, k] × right[k, n])

    The inner sum is in int32, and `start` takes the zero point out of it.
    """

    start: Expression | None
    scale: Expression


@dataclass(frozen=True)
class Product:
    """A GEMM, out[m, n] = epilogue(Σₖ left[m, k] × right[k, n]), whatever the indices mean.

    |             | m (rows)       | n (columns)    | k (depth)               | right          |
    | matmul      | row            | output feature | input feature           | weights or any |
    | convolution | output pixel   | filter         | tap, then input channel | weights        |
    | Winograd    | patch          | filter         | input channel           | weights        |
    | depthwise   | pixel of a line| channel        | tap                     | weights        |
    | pool        | pixel of a line| channel        | tap                     | none           |

    The last two are depthwise: out[m, n] = epilogue(Σₖ left[m, k, n] × right[k, n]), where a pool
    has its own combiner for Σ.
    """

    outer: tuple[Axis, ...]
    """Each point of these has a product of its own: attention's heads, a convolution's groups."""
    rows: Axis
    columns: Axis
    depth: tuple[Axis, ...]
    left: Load
    right: Load | None
    total: Total
    """Stands for the sum within `store`, whose value is the epilogue."""
    store: Store
    tile: Tile
    edge: Load | None = None
    """Takes the place of `right` for the last columns, if their panel is narrower."""
    pooling: Pooling | None = None
    lines: tuple[Axis, ...] = ()
    """With these, the rows are the pixels of one line of an image, and the lines share a panel."""
    is_depthwise: bool = False
    start: Load | None = None
    """What the sum begins as, in place of its combiner's identity: a bias."""
    decoded: Expression | None = None
    """The weight that `right` stands for, if that is a code and the left side is float."""
    blockwise: Blockwise | None = None

    @cached_property
    def members(self) -> Axis:
        return self.pooling.members if self.pooling else Axis(1)

    @property
    def member_count(self) -> int:
        return int(self.members.size)

    @property
    def right_bytes(self) -> int:
        return self.right.access.buffer.type.bytes if self.right else 0


@dataclass(frozen=True)
class Ranking:
    """At each point of the outer axes, writes the positions that sort the keys."""

    outer: tuple[Axis, ...]
    along: Axis
    key: Load
    positions: Access
    descending: bool


@dataclass(frozen=True)
class Repeat:
    """The steps at each point of the axes. In a shared call, each point is one thread's task."""

    outer: tuple[Axis, ...]
    steps: tuple[Step, ...]


Leaf: TypeAlias = Nest | Product | Ranking
Step: TypeAlias = Leaf | Repeat
AnyStep = TypeVar("AnyStep", bound=Step)


def points(axes: Iterable[Axis]) -> Size:
    return product(axis.size for axis in axes)


def leaves(steps: Iterable[Step], times: Size = 1) -> Iterator[tuple[Leaf, Size]]:
    """The steps that do the work, each with the number of times that it runs."""
    for step in steps:
        if isinstance(step, Repeat):
            yield from leaves(step.steps, times * points(step.outer))
        else:
            yield step, times


def stores(step: Nest | Product) -> list[Store]:
    if isinstance(step, Product):
        return [step.store]
    return [*(store for sweep in step.sweeps for store in sweep.stores), *step.stores]


def expressions(step: Leaf) -> list[Expression]:
    """Every part of every expression in the step."""
    roots: list[Expression]
    match step:
        case Nest():
            roots = [term for sweep in step.sweeps for _, term in sweep.terms]
        case Product():
            pooled = step.pooling.term if step.pooling else None
            scaled = (step.blockwise.start, step.blockwise.scale) if step.blockwise else ()
            sides = step.left, step.right, step.edge, step.decoded, *scaled
            roots = [x for x in (*sides, step.start, pooled) if x]
        case Ranking():
            return [step.key]
    return list(walk([*roots, *(store.value for store in stores(step))]))


def reads(step: Leaf) -> list[Access]:
    return [part.access for part in expressions(step) if isinstance(part, Load)]


def writes(step: Leaf) -> list[Access]:
    return [step.positions] if isinstance(step, Ranking) else [x.access for x in stores(step)]


def accesses(steps: Iterable[Step]) -> list[Access]:
    return [access for step, _ in leaves(steps) for access in (*reads(step), *writes(step))]


def rebuilt(step: AnyStep, change: Callable[[Access], Access]) -> AnyStep:
    """The step with every access changed."""
    return cast(AnyStep, _rebuilt(step, Rebuilder(change)))


def _rebuilt(step: Step, copy: Rebuilder) -> Step:
    match step:
        case Nest():
            sweeps = (
                Sweep(
                    tuple((total, copy.expression(term)) for total, term in x.terms),
                    tuple(map(copy.store, x.stores)),
                )
                for x in step.sweeps
            )
            return replace(step, sweeps=tuple(sweeps), stores=tuple(map(copy.store, step.stores)))
        case Product(pooling=pooling, blockwise=by):
            return replace(
                step,
                left=copy.load(step.left),
                right=step.right and copy.load(step.right),
                edge=step.edge and copy.load(step.edge),
                start=step.start and copy.load(step.start),
                decoded=copy.optional(step.decoded),
                blockwise=by and Blockwise(copy.optional(by.start), copy.expression(by.scale)),
                store=copy.store(step.store),
                pooling=pooling and replace(pooling, term=copy.expression(pooling.term)),
            )
        case Ranking():
            return replace(step, key=copy.load(step.key), positions=copy.change(step.positions))
        case Repeat():
            return replace(step, steps=tuple(_rebuilt(inner, copy) for inner in step.steps))


def substituted(step: AnyStep, binding: Binding) -> AnyStep:
    """The step with other indices in place of some axes. The caller renames its loops."""
    return rebuilt(step, lambda access: access.substitute(binding))


def narrowed(step: AnyStep, axis: Axis, part: Axis, start: Index) -> AnyStep:
    """The step over only a part of one axis, along which its points are independent."""

    def renamed(axes: Iterable[Axis]) -> tuple[Axis, ...]:
        return tuple(part if x is axis else x for x in axes)

    moved: Step = replace(substituted(step, {axis: start + part.index}), outer=renamed(step.outer))
    match moved:
        case Product():
            rows, columns = renamed((moved.rows, moved.columns))
            moved = replace(moved, rows=rows, columns=columns, lines=renamed(moved.lines))
        case Nest(vectors=Vectors() as vectors) if vectors.axis is axis:
            moved = replace(moved, vectors=replace(vectors, axis=part))
    return cast(AnyStep, moved)
