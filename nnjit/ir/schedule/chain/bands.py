"""A depthwise convolution or a pool, run with its pointwise neighbours on each band of lines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from nnjit.ir import tuning
from nnjit.ir.kernel.expression import Access, Buffer, Guard
from nnjit.ir.kernel.index import ZERO, Axis
from nnjit.ir.kernel.program import Call
from nnjit.ir.kernel.steps import Product, narrowed, points, reads, rebuilt
from nnjit.ir.schedule.blocks import Chain, Held, blocks, even_block, in_scratch
from nnjit.ir.schedule.goals import Goals
from nnjit.ir.sizes import maximum, most, rounded_up, usual


def join(before: Call | None, call: Call, after: Call | None, goals: Goals) -> Chain | None:
    (window,) = call.steps
    assert isinstance(window, Product)
    source, result = window.left.access.buffer, window.store.access.buffer
    first, last = _pointwise(before, source, goals), _pointwise(after, result, goals)
    if goals.saves_memory or len(window.outer) != 2 or not (first or last):
        return None
    batch, lines = window.outer
    if last and last.rows.size != points((batch, lines, window.rows)):
        return None
    passing = (_usual_bytes(source) if first else 0) + (_usual_bytes(result) if last else 0)
    all_lines = usual(points(window.outer))
    for_cache = tuning.level_2(tuning.BAND, goals.target) * all_lines // passing
    # Neighbouring bands both compute the lines that they share, so a band must not be too low.
    least = 2 * most(window.depth[0].size) if first else 1
    wanted = max(least, min(for_cache, all_lines // goals.threads))

    repeats = []
    for count, start, within in blocks(
        lines.size, even_block(lines.size, 1, wanted), 1, goals.threads
    ):
        band = narrowed(replace(window, outer=(lines,)), lines, within, start)
        steps, held = [band], []
        if first:
            if not (needed := _reached(band, (batch, *start.axes), first)):
                return None
            steps.insert(0, narrowed(_guarded(first), first.rows, Axis(needed.count), needed.first))
            held.append(needed)
        if last:
            pixels = Axis(within.size * window.rows.size)
            corner = (batch.index * lines.size + start) * window.rows.size
            steps.append(narrowed(last, last.rows, pixels, corner))
            held.append(Held(result, last.rows.size, corner, pixels.size))
        if not (repeat := in_scratch((batch, count), steps, held)):
            return None
        repeats.append(repeat)
    members = [x for x in (first and before, call, last and after) if x]
    return Chain(f"conv and {call.kind}", members, repeats)


def _usual_bytes(buffer: Buffer) -> int:
    return usual(buffer.type.size) * buffer.type.dtype.itemsize


def _pointwise(call: Call | None, passed: Buffer, goals: Goals) -> Product | None:
    """The call's product, if it is a pointwise convolution and the tensor outgrows the cache."""
    if not call or call.kind != "conv" or _usual_bytes(passed) <= goals.target.level_2_bytes:
        return None
    (step,) = call.steps
    assert isinstance(step, Product)
    is_plain = points(step.outer) == 1 and not step.pooling and not step.left.access.guards
    is_linear = all(access.index.stride(step.rows) is not None for access in reads(step))
    # Every band reads the weights again.
    is_small = step.right_bytes <= tuning.level_2(tuning.NEVER_FETCHED, goals.target)
    return step if is_plain and is_linear and is_small else None


def _reached(band: Product, fixed: Sequence[Axis], writer: Product) -> Held | None:
    """The writer's rows that a band reads, its padding included, in whole tiles."""
    access, pitch = band.left.access, writer.columns.size
    is_dense = writer.store.access.index == writer.rows.index * pitch + writer.columns.index
    is_dense &= access.buffer.type.size == writer.rows.size * pitch
    local = access.index.substitute(dict.fromkeys(fixed, ZERO))
    base = access.index - local
    if not is_dense or base % pitch != ZERO:
        return None
    count = maximum(local.highest // pitch - local.lowest // pitch + 1, 0)
    first = base // pitch + local.lowest // pitch
    return Held(access.buffer, writer.rows.size, first, rounded_up(count, writer.tile.height))


def _guarded(writer: Product) -> Product:
    """Rows beyond the tensor's ends may be computed, since nothing uses them, but not read."""

    def guard(access: Access) -> Access:
        if access is writer.store.access or not access.index.depends_on(writer.rows):
            return access
        return replace(access, guards=(Guard(writer.rows.index, writer.rows.size),))

    return rebuilt(writer, guard)
