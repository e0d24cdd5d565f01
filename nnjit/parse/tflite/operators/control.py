"""Resource variables, branches and loops."""

from __future__ import annotations

from collections.abc import Callable

from nnjit import limits
from nnjit.errors import Code, NnjitError
from nnjit.ir.graph.builder import Value, Values
from nnjit.ir.graph.control_flow import branch, loop
from nnjit.ir.graph.primitives.control import ENDLESS
from nnjit.ir.graph.types import BOOL, require
from nnjit.parse.tflite.registry import Body, Operand, Site, operator
from nnjit.parse.tflite.variables import Key


@operator("CALL_ONCE", dtypes=())
def call_once(site: Site, *, init_subgraph_index: int) -> Values:
    site.body(init_subgraph_index).initialise()
    return ()


@operator("VAR_HANDLE", dtypes=())
def variable_handle(site: Site, *, container: bytes | None, shared_name: bytes | None) -> Value:
    name = (container + b"::" if container else b"") + (shared_name or b"")
    return site.variables.handle(name.decode(errors="backslashreplace"))


def _variable(site: Site, handle: Operand) -> str:
    if not handle.entry.is_handle:
        raise handle.malformed("is not the handle of a variable")
    return site.variables.name(handle.value)


@operator("READ_VARIABLE", dtypes=())
def read_variable(site: Site, handle: Operand) -> Value:
    if (name := _variable(site, handle)) not in site.variables.values:
        raise site.builder.error(Code.MALFORMED_MODEL, f"variable `{name}` may have no value yet")
    return site.variables.values[name]


@operator("ASSIGN_VARIABLE", dtypes=())
def assign_variable(site: Site, handle: Operand, x: Operand) -> Values:
    site.variables.write(_variable(site, handle), x.value)
    return ()


class _Passed:
    """The variables that bodies may change. They pass through as further values, after the rest."""

    def __init__(self, site: Site, *bodies: Body) -> None:
        self._variables, self._before = site.variables, site.variables.values
        self._keys: list[Key] = list(self._before) if any(x.writes for x in bodies) else []
        self.first = self.current()

    def current(self) -> list[Value]:
        return [self._variables.values[key] for key in self._keys]

    def take(self, values: Values) -> Values:
        """Gives the variables the last of the values, and returns the rest."""
        count = len(values) - len(self._keys)
        self._variables.values = self._before | dict(zip(self._keys, values[count:], strict=True))
        return values[:count]


def _flag(values: Values) -> Value:
    fits = [(x.dtype, x.size) for x in values] == [(BOOL, 1)]
    require(fits, "its condition must be one bool")
    return values[0].reshape(())


@operator("IF", dtypes=(BOOL,))
def choose_branch(
    site: Site,
    condition: Operand,
    *operands: Operand,
    then_subgraph_index: int,
    else_subgraph_index: int,
) -> Values:
    flag, values = _flag([condition.value]), [x.value for x in operands]
    then, otherwise = site.body(then_subgraph_index), site.body(else_subgraph_index)
    if flag.scalar is not None:
        return (then if flag.scalar else otherwise)(values)
    passed = _Passed(site, then, otherwise)

    def arm(body: Body) -> Callable[[], Values]:
        return lambda: [*body(passed.take([*values, *passed.first])), *passed.current()]

    return passed.take(branch(flag, arm(then), arm(otherwise)))


@operator("STABLEHLO_COMPOSITE", dtypes=())
def composite(site: Site, *operands: Operand, decomposition_subgraph_index: int) -> Values:
    """A named operation, which comes with a subgraph that computes it."""
    return site.body(decomposition_subgraph_index)([x.value for x in operands])


@operator("WHILE", dtypes=())
def repeat_body(
    site: Site, *operands: Operand, cond_subgraph_index: int, body_subgraph_index: int
) -> Values:
    """A loop, unless its shapes depend on the iteration. Then it is unrolled, if it can be."""
    test, body = site.body(cond_subgraph_index), site.body(body_subgraph_index)
    if not len(operands) == len(body.graph.inputs) == len(body.graph.outputs):
        message = f"its body must take and give {len(operands)} values"
        raise site.builder.error(Code.MALFORMED_MODEL, message)
    values = [x.value for x in operands]
    flag, passed = _flag(test(values)), _Passed(site, test, body)
    try:
        return _looped(flag, values, test, body, passed)
    except NnjitError as failure:
        if failure.code not in (Code.SHAPE, Code.DATA_DEPENDENT_SHAPE):
            raise
        passed.take(passed.first)
        trips = 0
        while flag.scalar:
            trips += 1
            limits.UNROLLED_TRIPS.check(
                trips, "a loop whose shapes change", site.builder.origin.place
            )
            flag = _flag(test(values := body(values)))
        if flag.scalar is None:
            raise
        return values


def _looped(flag: Value, values: Values, test: Body, body: Body, passed: _Passed) -> Values:
    """What the body only hands on, such as a sequence or a handle, is not carried."""
    ends = zip(body.graph.inputs, body.graph.outputs, strict=True)
    changing = [at for at, (before, after) in enumerate(ends) if before != after]

    def filled(carried: Values) -> list[Value]:
        changed = dict(zip(changing, passed.take(carried), strict=True))
        return [changed.get(at, value) for at, value in enumerate(values)]

    def step(_: Value, *carried: Value) -> Values:
        results = body(filled(carried))
        return [_flag(test(results)), *(results[at] for at in changing), *passed.current()]

    return filled(loop(flag, ENDLESS, [*(values[at] for at in changing), *passed.first], step))
