"""The workspace as a picture: each buffer a box, as wide as its life and as tall as its bytes."""

from __future__ import annotations

import html
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from nnjit.cli.kernel_names import briefly, layers_of_calls
from nnjit.cli.output import amount, shortened, shown
from nnjit.ir.graph.model import Model
from nnjit.ir.kernel.expression import Space
from nnjit.ir.kernel.program import Program

_WIDTH = 960
_LEFT, _RIGHT, _TOP, _BOTTOM = 84, 936, 92, 470
_LETTER, _LINE = 7, 14
_AXIS_LETTERS = 23
_TENSOR_FILLS, _SCRATCH_FILL = ("#9ecae1", "#6baed6", "#c6dbef"), "#d9d9d9"
_INK, _FAINT, _PEAK = "#1f2328", "#656d76", "#cf222e"


@dataclass(frozen=True)
class _Scale:
    calls: int
    bytes: int

    def x(self, call: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * call / self.calls

    def y(self, offset: float) -> float:
        return _BOTTOM - (_BOTTOM - _TOP) * offset / self.bytes


def memory_chart(model: Model, program: Program) -> str:
    plan, names = program.plan, list(map(briefly, layers_of_calls(model, program)))
    scale = _Scale(max(len(names), 1), max(plan.bytes, 1))
    about = "The model needs no workspace."
    if plan.bytes:
        peak = amount(plan.peak_bytes)
        about = f"Each buffer's offset, over the kernels that need it. At most {peak} are live."
    height = _BOTTOM + 32 + _LETTER * min(max(map(len, names), default=0), _AXIS_LETTERS)
    parts = [
        _element("rect", width=_WIDTH, height=height, fill="white"),
        _text(f"Workspace of {program.name}: {amount(plan.bytes)}", _LEFT, 30, font_size=18),
        _text(about, _LEFT, 52, font_size=13, fill=_FAINT),
        *_offset_axis(scale),
        *_call_axis(names, scale),
        *_boxes(program, names, scale),
        *(_peak(plan.peak_call, names[plan.peak_call], scale) if plan.bytes else ()),
        *_legend(),
    ]
    return _element(
        "svg",
        "\n" + "\n".join(parts) + "\n",
        xmlns="http://www.w3.org/2000/svg",
        viewBox=f"0 0 {_WIDTH} {height}",
        width=_WIDTH,
        height=height,
        font_family="system-ui, sans-serif",
        font_size=11,
        fill=_INK,
    )


def _element(tag: str, contents: str = "", **attributes: object) -> str:
    values = (round(x, 2) if isinstance(x, float) else x for x in attributes.values())
    pairs = zip(attributes, values, strict=True)
    listed = "".join(f' {name.replace("_", "-")}="{value}"' for name, value in pairs)
    return f"<{tag}{listed}>{contents}</{tag}>"


def _escaped(text: str) -> str:
    return html.escape(shown(text).replace("\ufffe", "").replace("\uffff", ""))


def _text(text: str, x: float, y: float, **attributes: object) -> str:
    return _element("text", _escaped(text), x=x, y=y, **attributes)


def _offset_axis(scale: _Scale) -> Iterator[str]:
    step = 2 ** max(math.ceil(math.log2(scale.bytes / 8)), 0)
    power = min(step.bit_length() // 10, 3)
    for offset in range(0, scale.bytes + 1, step):
        y = scale.y(offset)
        yield _element("line", x1=_LEFT - 4, x2=_RIGHT, y1=y, y2=y, stroke="#e6e8eb")
        label = f"{offset / 1024**power:g} {('B', 'KiB', 'MiB', 'GiB')[power]}"
        yield _text(label, _LEFT - 8, y + 4, text_anchor="end", fill=_FAINT)


def _upright(text: str, x: float, y: float, **attributes: object) -> str:
    """Text that reads upwards and ends at `y`, its line centred on `x`."""
    turn = f"translate({x + 4:.1f} {y:.1f}) rotate(-90)"
    return _text(text, 0, 0, transform=turn, text_anchor="end", **attributes)


def _call_axis(names: Sequence[str], scale: _Scale) -> Iterator[str]:
    """A bracket under each run of kernels with one name, and as many of the names as fit."""
    end, free = 0, 0.0
    for name, run in groupby(names):
        start, end = end, end + len(list(run))
        left, right = scale.x(start), scale.x(end)
        if right - left > 6:
            bracket = f"M{left + 2:.1f} {_BOTTOM + 4} v4 H{right - 2:.1f} v-4"
            yield _element("path", d=bracket, fill="none", stroke=_FAINT, stroke_width=0.6)
        if (middle := (left + right) / 2) < free:
            continue
        free = middle + _LINE
        if len(name) * _LETTER < right - left - 8:
            yield _text(name, middle, _BOTTOM + 24, text_anchor="middle", fill=_FAINT)
        else:
            yield _upright(shortened(name, _AXIS_LETTERS), middle, _BOTTOM + 14, fill=_FAINT)


def _boxes(program: Program, names: Sequence[str], scale: _Scale) -> Iterator[str]:
    for number, (buffer, slot) in enumerate(program.plan.slots.items()):
        x, y = scale.x(slot.first), scale.y(slot.offset + slot.bytes)
        width, height = scale.x(slot.last + 1) - x, scale.y(slot.offset) - y
        name = names[slot.first]
        tip = f"{name}: {buffer.type}, {amount(slot.bytes)} at offset {slot.offset:,}"
        is_scratch = buffer.space is Space.SCRATCH
        yield _element(
            "rect",
            _element("title", _escaped(tip)),
            x=x,
            y=y,
            width=width,
            height=max(height, 1),
            fill=_SCRATCH_FILL if is_scratch else _TENSOR_FILLS[number % len(_TENSOR_FILLS)],
            stroke="#08519c",
            stroke_width=0.4,
            # A result may take the place of its operand, and then the two overlap.
            fill_opacity=0.8,
        )
        if not is_scratch:
            yield from _label(name, x, y, width, height)


def _label(name: str, x: float, y: float, width: float, height: float) -> Iterator[str]:
    """Across the box if the name fits that way, and else along its longer side."""
    across, up = (int(side / _LETTER) - 1 for side in (width, height))
    if min(width, height) < _LINE or max(across, up) < min(len(name), 16):
        return
    if across >= min(len(name), up):
        yield _text(shortened(name, across), x + 4, y + min(height / 2 + 4, 15))
    else:
        yield _upright(shortened(name, up), x + min(width / 2, 9), y + 4)


def _peak(call: int, name: str, scale: _Scale) -> Iterator[str]:
    left, right = scale.x(call), scale.x(call + 1)
    size = {"width": max(right - left, 2), "height": _BOTTOM - _TOP + 6}
    outline = {"fill": "none", "stroke": _PEAK, "stroke_width": 1.5}
    yield _element("rect", "", x=left, y=_TOP - 6, **size, **outline)
    x, anchor = (left, "start") if left < _WIDTH / 2 else (right, "end")
    label = f"peak: {shortened(name, 60)}"
    yield _text(label, x, _TOP - 12, fill=_PEAK, text_anchor=anchor)


def _legend() -> Iterator[str]:
    for y, fill, label in (
        (30, _TENSOR_FILLS[0], "a tensor"),
        (50, _SCRATCH_FILL, "a kernel's scratch"),
    ):
        yield _element("rect", x=_RIGHT - 120, y=y - 10, width=12, height=12, fill=fill)
        yield _text(label, _RIGHT - 102, y, fill=_FAINT)
