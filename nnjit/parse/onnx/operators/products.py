"""Matrix products."""

from __future__ import annotations

import math
import string
from collections.abc import Callable

from nnjit.ir.graph.builder import Value, Values
from nnjit.ir.graph.control_flow import loop
from nnjit.ir.graph.functions import arange, fitted, iota, reduce, take, where
from nnjit.ir.graph.primitives import Gather
from nnjit.ir.graph.types import FLOATS, Shape, broadcast_shapes, require, require_equal
from nnjit.ir.sizes import Dim, equal
from nnjit.parse.onnx.operators.arithmetic import as_float
from nnjit.parse.onnx.operators.reductions import position_of
from nnjit.parse.onnx.registry import operator


def as_matrices(multiply: Callable[[Value, Value], Value], left: Value, right: Value) -> Value:
    """As in NumPy, a vector is a row on the left and a column on the right."""
    require(left.rank and right.rank, f"cannot multiply {left.type} by {right.type}")
    columns = right if right.rank > 1 else right.reshape((right.size, 1))
    product = multiply(left.with_rank(max(left.rank, 2)), columns)
    *batch, height, width = product.shape
    return product.reshape((*batch, *[height] * (left.rank > 1), *[width] * (right.rank > 1)))


@operator("MatMul")
def matmul(left: Value, right: Value) -> Value:
    return as_matrices(Value.__matmul__, left, right)


def _scaled(x: Value, factor: float) -> Value:
    is_exact = x.dtype in FLOATS or (factor >= 0 and float(factor).is_integer())
    return x if factor == 1 else (x if is_exact else as_float(x)) * factor


@operator("Gemm")
def gemm(
    left: Value,
    right: Value,
    bias: Value | None = None,
    *,
    alpha: float = 1.0,
    beta: float = 1.0,
    trans_a: bool = False,
    trans_b: bool = False,
) -> Value:
    require(right.rank == 2, f"expected a matrix on the right, found {right.type}")
    left = left.move_axis(-1, -2) if trans_a and left.rank > 1 else left
    y = _scaled(matmul(left, right.transpose((1, 0)) if trans_b else right), alpha)
    if bias is None or beta == 0:
        return y
    message = f"cannot add {bias.type} to the product, {y.type}"
    require_equal(broadcast_shapes(bias.shape, y.shape), y.shape, message)
    bias = _scaled(bias, beta)
    return y + bias if y.dtype == bias.dtype else as_float(y) + as_float(bias)


@operator("Det")
def determinant(x: Value) -> Value:
    """By elimination, with the largest of each column as its pivot."""
    x = fitted(x, (*x.shape[:-2], *x.shape[-1:] * 2), f"expected square matrices, found {x.type}")
    require(x.rank > 1, f"expected matrices, found {x.type}")
    rows, true = iota(x, -2), x.builder.literal(True)

    def step(at: Value, x: Value, product: Value) -> Values:
        place = at.reshape((1,))
        best = position_of(where(rows < at, -1, abs(take(x, place, -1))), "maximum", -2)
        order = where(rows.equals(at), best, where(rows.equals(best), at, rows))
        x = x.builder.add(Gather(x.rank - 2), x, order)
        row = take(x, place, -2)
        pivot = take(row, place, -1)
        factors = where((rows <= at) | pivot.equals(0), 0, take(x, place, -1) / pivot)
        return [true, x - factors * row, product * where(best.equals(at), pivot, -pivot)]

    product = x.like(1).broadcast((*x.shape[:-2], 1, 1))
    if x.size:
        _, product = loop(true, x.shape[-1], [x, product], step)
    return product.reshape(x.shape[:-2])


@operator("Einsum")
def einsum(*operands: Value, equation: str) -> Value:
    """Contracts the operands from the left, each pair by one matrix product."""
    terms, result = _parsed(equation, operands)
    x, labels = _diagonals(operands[0], terms[0])
    for index, operand in enumerate(operands[1:], 1):
        needed = result + "".join(terms[index + 1 :])
        x, labels = _contracted(x, labels, *_diagonals(operand, terms[index]), needed)
    x, labels = _summed(x, labels, result)
    return x.transpose(map(labels.index, result))


def _parsed(equation: str, operands: tuple[Value, ...]) -> tuple[list[str], str]:
    """The labels of each operand and of the result. Those that `...` stands for are not letters."""
    left, arrow, right = equation.replace(" ", "").partition("->")
    written = left.split(",")
    unlabelled = "".join(map(chr, range(max(x.rank for x in operands))))
    malformed = f"the equation `{equation}` does not fit its operands"
    require(len(written) == len(operands), malformed)
    for term in (*written, right):
        require(set(term.replace("...", "", 1)) <= set(string.ascii_letters), malformed)
    terms = []
    for term, x in zip(written, operands, strict=True):
        count = max(x.rank - len(term.replace("...", "")), 0)
        terms.append(term.replace("...", unlabelled[:count][::-1]))
        require(len(terms[-1]) == x.rank, malformed)
    used = "".join(terms)
    ellipsis = "".join(label for label in reversed(unlabelled) if label in used)
    once = sorted(label for label in used if label.isalpha() and used.count(label) == 1)
    result = right.replace("...", ellipsis) if arrow else ellipsis + "".join(once)
    require(len(set(result) & set(used)) == len(result), malformed)
    return terms, result


def _diagonals(x: Value, labels: str) -> tuple[Value, str]:
    """Two axes with one label become their diagonal."""
    for label in dict.fromkeys(labels):
        while labels.count(label) > 1:
            first, second = labels.index(label), labels.rindex(label)
            x = x.move_axis(second, -1).move_axis(first, -1)
            size = x.shape[-1]
            require(equal(x.shape[-2], size), f"the axes labelled `{label}` differ in size")
            flat = x.reshape((*x.shape[:-2], size * size))
            if isinstance(size, Dim):
                x = take(flat, arange(x.builder, size) * (size + 1), -1)
            else:
                x = flat.slice(-1, 0, None, size + 1)
            labels = labels[:first] + labels[first + 1 : second] + labels[second + 1 :] + label
    return x, labels


def _summed(x: Value, labels: str, kept: str) -> tuple[Value, str]:
    axes = [axis for axis, label in enumerate(labels) if label not in kept]
    return reduce(x, "add", axes, keep=False), "".join(each for each in labels if each in kept)


def _contracted(x: Value, ours: str, y: Value, theirs: str, needed: str) -> tuple[Value, str]:
    x, ours = _summed(x, ours, needed + theirs)
    y, theirs = _summed(y, theirs, needed + ours)
    batch = [label for label in ours if label in theirs and label in needed]
    depth = [label for label in ours if label not in needed]
    rows = [label for label in ours if label not in theirs]
    columns = [label for label in theirs if label not in ours]
    x = x.transpose(map(ours.index, batch + rows + depth))
    y = y.transpose(map(theirs.index, batch + columns + depth))
    lead = len(batch)
    heights, widths = x.shape[lead : lead + len(rows)], y.shape[lead : lead + len(columns)]
    depths = broadcast_shapes(x.shape[lead + len(rows) :], y.shape[lead + len(columns) :])

    def matrices(z: Value, sizes: Shape) -> Value:
        z = z.broadcast((*z.shape[:lead], *sizes, *depths))
        return z.reshape((*z.shape[:lead], math.prod(sizes), math.prod(depths)))

    product = (matrices(x, heights) @ matrices(y, widths).move_axis(-1, -2)).cast(x.dtype)
    shape = (*product.shape[:lead], *heights, *widths)
    return product.reshape(shape), "".join(batch + rows + columns)
