"""The primitives that become loop nests."""

from __future__ import annotations

from nnjit.ir.graph.primitives import Normalise, Reduce, Scan, Scatter, Softmax, Sort
from nnjit.ir.graph.types import Shape
from nnjit.ir.kernel.expression import Expression, Load, Lookup, Number, Store, Total, compute
from nnjit.ir.kernel.index import Axis, Index, flatten, unflatten
from nnjit.ir.kernel.steps import Nest, Ranking, Sweep
from nnjit.ir.schedule.lower.lowering import Lowering
from nnjit.ir.sizes import product


def _across(shape: Shape, axes: tuple[int, ...]) -> tuple[Axis, Axis, Index]:
    """One axis for the dimensions that are not listed, one for those that are, and the position."""
    kept = tuple(1 if axis in axes else size for axis, size in enumerate(shape))
    swept = tuple(size if axis in axes else 1 for axis, size in enumerate(shape))
    outer, inner = Axis(product(kept)), Axis(product(swept))
    pairs = zip(unflatten(outer.index, kept), unflatten(inner.index, swept), strict=True)
    return outer, inner, flatten([first + second for first, second in pairs], shape)


def reduce(lowering: Lowering, op: Reduce) -> None:
    (x,) = lowering.anchor.operands
    outer, inner, position = _across(x.type.shape, op.axes)
    total = Total(op.combiner, x.type.dtype)
    sweep = Sweep(((total, lowering.elements.at(x, position)),))
    nest = Nest((outer,), (lowering.store(outer.index, total),), (inner,), (sweep,))
    lowering.call("reduce", nest, operations=x.type.size)


def scan(lowering: Lowering, op: Scan) -> None:
    (x,) = lowering.anchor.operands
    outer, inner, position = _across(x.type.shape, (op.axis,))
    total = Total(op.combiner, x.type.dtype)
    sweep = Sweep(((total, lowering.elements.at(x, position)),), (lowering.store(position, total),))
    lowering.call("scan", Nest((outer,), (), (inner,), (sweep,), ordered=True))


def softmax(lowering: Lowering, op: Softmax) -> None:
    outer, inner, position = _across(lowering.anchor.type.shape, op.axes)
    x = lowering.elements.at(lowering.anchor.operands[0], position)
    # A NaN need not reach the maximum: it reaches every result through the sum.
    largest, total = Total("largest_number", x.dtype), Total("add", x.dtype)
    power = kept = compute("exp_nonpositive", compute("subtract", x, largest))
    stores: tuple[Store, ...] = ()
    if lowering.result.type.dtype == x.dtype:
        stores, kept = (Store(lowering.home.at(position), power),), Load(lowering.home.at(position))
    share = compute("multiply", kept, _reciprocal(total))
    last = Sweep(stores=(lowering.store(position, share),))
    sweeps = Sweep(((largest, x),)), Sweep(((total, power),), stores), last
    lowering.call("softmax", Nest((outer,), (), (inner,), sweeps))


def normalise(lowering: Lowering, op: Normalise) -> None:
    """The corrected two-pass algorithm: the mean is m + mean(x − m), for a first estimate m.

    An error in the mean is divided by the deviation, which may be 0. The correction costs no pass
    of its own, and makes the mean of equal numbers exact.
    """
    outer, inner, position = _across(lowering.anchor.type.shape, op.axes)
    x = lowering.elements.at(lowering.anchor.operands[0], position)
    total, residue, squares = (Total("add", x.dtype) for _ in range(3))
    share = _reciprocal(Number(inner.size, x.dtype))
    if op.centred:
        estimate = compute("multiply", total, share)
        offset = compute("subtract", x, estimate)
        second = (residue, offset), (squares, compute("multiply", offset, offset))
        sweeps = [Sweep(((total, x),)), Sweep(second)]
        x = compute("subtract", x, compute("multiply_add", residue, share, estimate))
    else:
        sweeps = [Sweep(((squares, compute("multiply", x, x)),))]
    variance = compute("multiply_add", squares, share, op.epsilon)
    scaled = compute("multiply", x, _reciprocal(compute("sqrt", variance)))
    sweeps.append(Sweep(stores=(lowering.store(position, scaled),)))
    lowering.call("normalise", Nest((outer,), (), (inner,), tuple(sweeps)))


def _reciprocal(x: Expression) -> Expression:
    return compute("divide", Number(1, x.dtype), x)


def scatter(lowering: Lowering, op: Scatter) -> None:
    data, indices, updates = lowering.anchor.operands
    lowering.copy(data, lowering.home)
    axis, along = Axis(updates.type.size), Axis(data.type.shape[op.axis])
    coordinates = unflatten(axis.index, updates.type.shape)
    index = lowering.elements.at(indices, flatten(coordinates, indices.type.shape))
    coordinates[op.axis] = along.index
    access = lowering.home.at(flatten(coordinates, data.type.shape))
    value = lowering.elements.at(updates, axis.index)
    if op.combiner:
        value = compute(op.combiner, Load(access), value)
    lowering.call(
        "scatter", Nest((axis,), (Store(access, Lookup(index, along, value)),), ordered=True)
    )


def sort(lowering: Lowering, op: Sort) -> None:
    outer, inner, position = _across(lowering.anchor.type.shape, (op.axis,))
    key = Load(lowering.tensors.view(lowering.anchor.operands[0]).at(position))
    lowering.call("sort", Ranking((outer,), inner, key, lowering.home.at(position), op.descending))
