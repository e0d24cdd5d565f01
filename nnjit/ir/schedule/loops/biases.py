"""Starts a product's sums from its bias, which saves an addition for each of them."""

from __future__ import annotations

from dataclasses import replace

from nnjit.ir import tuning
from nnjit.ir.graph.primitives import Apply
from nnjit.ir.graph.types import FLOATS
from nnjit.ir.kernel.expression import Compute, Load, Rebuilder, Space
from nnjit.ir.kernel.steps import Product, expressions, points
from nnjit.ir.sizes import Dim, most
from nnjit.targets import Target


def start_from_bias(product: Product, target: Target) -> Product:
    if not _gains(product, target):
        return product
    total, parts = product.total, expressions(product)
    users = [part for part in parts if isinstance(part, Compute) and total in part.operands]
    if product.pooling or [x.op for x in users] != [Apply("add")]:
        return product
    for bias in users[0].operands:
        if isinstance(bias, Load) and bias.access.buffer.space is Space.CONSTANT:
            without = Rebuilder(lambda access: access)
            without.copies[users[0]] = total
            return replace(product, start=bias, store=without.store(product.store))
    return product


def _gains(product: Product, target: Target) -> bool:
    tile, dtype = product.tile, product.total.dtype
    if dtype in FLOATS and most(points(product.depth)) > tuning.BIASED_TERMS:
        return False
    # Where only the epilogue has vectors, it adds several biases at once.
    is_narrow = tile.lanes < target.lanes(dtype.itemsize)
    # LLVM spills sums that were loaded in pairs and then go round a loop.
    spills = target.pairs_floats and tile.lanes > 1 and not tile.is_straight
    is_ragged = isinstance(product.columns.size, Dim)
    return bool(product.right) and not is_ragged and not is_narrow and not spills
