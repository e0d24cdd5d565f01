"""`nnjit check`: validates a model, and says what can be proved of its outputs."""

from __future__ import annotations

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from functools import partial

import numpy as np
from rich.text import Text

from nnjit import compiler, parse
from nnjit.cli.arguments import add_model, add_tensors, distance, number, options_of
from nnjit.cli.job import with_shapes_of
from nnjit.cli.output import err, listed_bounds, out, print_table, shown, table, warn, working
from nnjit.errors import NnjitError
from nnjit.ir.graph.model import Model
from nnjit.ir.graph.nodes import Origin
from nnjit.ir.graph.types import Array, Shape
from nnjit.tools.ranges import Findings, Output, Region, prove
from nnjit.tools.ranges.interval import detail
from nnjit.weights.tensor_files import read_tensors

_LISTED = 16
_DIGITS = 6
_NOT_PROVED = "not proved"


def _range(text: str) -> tuple[float, float]:
    ends = list(map(number, text.split(",")))
    if len(ends) != 2 or ends[0] > ends[1]:
        raise ArgumentTypeError(f"expected a form like `0,255`, lowest first, found `{text}`")
    return ends[0], ends[1]


def configure(parser: ArgumentParser) -> None:
    bounded = "prove for inputs with every element in this range"
    parser.add_argument("--input-range", metavar="LOW,HIGH", type=_range, help=bounded)
    add_tensors(parser, "--around", "prove for inputs near this one; repeat for several")
    near = "how far each element may be from that of --around"
    parser.add_argument("--radius", metavar="R", type=distance, help=near)
    add_model(parser, "[--input-range LOW,HIGH]")
    parser.set_defaults(refuse=parser.error)


def run(arguments: Namespace) -> int:
    if bool(arguments.around) != (arguments.radius is not None):
        arguments.refuse("--around and --radius go together")
    with working(f"checking {arguments.model.name}"):
        model = _built(arguments)
        # Floats are not quantised here: the radius would still be in steps, and prove too little.
        centre = read_tensors(arguments.around, model.inputs) if arguments.around else {}
        low, high = arguments.input_range or (-math.inf, math.inf)
        region = Region(low, high, centre, arguments.radius or 0)
        findings, has_weights = _prove(model, region, arguments)

    out.print(Text.assemble((model.name, "bold"), ": types and shapes are consistent\n"))
    _say("inputs", _described(region))
    if symbols := model.graph.symbols:
        _say("sizes", listed_bounds(symbols))
    if model.states:
        _say("state", "whatever any number of such inputs leave")
    _say("weights", "as stored" if has_weights else "any values")
    _say("overflow", _verdict(findings.overflow))
    _say("NaN", _verdict(findings.nan))
    _say("bad index", _verdict(findings.bad_index))
    if model.graph.finds_sizes or findings.bad_size:
        _say("bad size", _verdict(findings.bad_size))
    for output in findings.outputs:
        _print(output, has_centre=bool(centre))
    return 0


def _built(arguments: Namespace) -> Model:
    source = parse.read(arguments.model, options := options_of(arguments))
    options = with_shapes_of(arguments.around, source, options)
    model = compiler.build_model(source, options, needs_weights=arguments.weights is not None)
    warn(model.warnings)
    return model


def _prove(model: Model, region: Region, arguments: Namespace) -> tuple[Findings, bool]:
    """With the weights if there is a region and they can be read, and whether they were."""
    options = options_of(arguments)
    attempt = partial(prove, model, region, strict_math=options.strict_math)
    for_any_weights = attempt(reads_weights=False)
    # An archive's weights, and a placeholder's, are not the model's own.
    has_own = options.weights_mode not in ("archive", "placeholder")
    if has_own and (arguments.input_range or arguments.around):
        try:
            return attempt(reads_weights=True), True
        except NnjitError as failure:
            err.print(shown(f"checking without weights: {failure.diagnostics[0].message}"))
    return for_any_weights, False


def _say(label: str, claim: str) -> None:
    text = Text(f"{label:10} {shown(claim)}")
    text.highlight_regex(f"^.{{11}}{_NOT_PROVED}", "yellow")
    out.print(text)


def _described(region: Region) -> str:
    parts = [f"within {region.radius:g} of the given ones"] if region.centre else []
    if (region.low, region.high) != (-math.inf, math.inf):
        parts.append(f"from {region.low:g} to {region.high:g}")
    return ", and ".join(parts) or "any finite values"


def _verdict(doubt: Origin | None) -> str:
    return f"{_NOT_PROVED}, first at {doubt.kind} `{doubt.name}`" if doubt else "impossible"


def _outwards(bound: float, rounding: str) -> str:
    """A bound stays true when it is shortened. A whole number is shown in full."""
    if abs(bound) < 2**53 and bound == int(bound):
        return str(int(bound))
    return f"{float(Context(_DIGITS, rounding).create_decimal(bound)):.{_DIGITS}g}"


def _ends(low: Array, high: Array) -> tuple[str, str]:
    return _outwards(float(low), ROUND_FLOOR), _outwards(float(high), ROUND_CEILING)


def _claims(output: Output, has_centre: bool) -> Iterator[tuple[str, str]]:
    whole = output.bounds.uniform()
    unless = ", unless NaN" if whole.nan else ""
    low, high = _ends(whole.low, whole.high)
    yield "range", _NOT_PROVED if (low, high) == ("-inf", "inf") else f"[{low}, {high}]{unless}"
    if axes := output.summed_axes:
        along = f"axis {axes[0]}" if len(axes) == 1 else f"axes {list(axes)}"
        error = float(Context(2, ROUND_CEILING).create_decimal(output.sum_error))
        yield "sum", f"1 along {along}, within {error:.2g}{unless}"
    if (top := output.top_classes()) is not None:
        classes = top.item() if top.size == 1 else "one for each row"
        yield "top class", f"{classes}, the same over the whole region"
    elif has_centre and output.class_axis is not None:
        yield "top class", _NOT_PROVED


def _index(at: tuple[int, ...], shape: Shape) -> str:
    pairs = zip(at, shape, strict=True)
    return f"[{', '.join(str(n) if isinstance(size, int) else ':' for n, size in pairs)}]"


def _print(output: Output, *, has_centre: bool) -> None:
    type, bounds = output.tensor.type, output.bounds
    out.print(Text.assemble("\n", (shown(output.tensor.name), "bold"), f": {type}"))
    for label, claim in _claims(output, has_centre):
        _say(label, claim)
    if 1 < math.prod(shape := detail(type.shape)) <= _LISTED and not bounds.covers(
        bounds.uniform()
    ):
        bounds = bounds.spread(shape)
        rows = [
            (_index(at, type.shape), *_ends(bounds.low[at], bounds.high[at]))
            for at in np.ndindex(shape)
        ]
        out.print()
        print_table(table(("Index", "At least", "At most"), rows))
