"""Resource variables, IF and WHILE against LiteRT's reference kernels."""

import numpy as np
import pytest

import nnjit
from nnjit import parse
from nnjit.ir.graph.primitives import Branch, Loop
from nnjit.parse.options import ParseOptions
from tests.parse.tflite import litert
from tests.parse.tflite.litert import Sheet, Spec, constant

ROW, COUNT, FLAG, HANDLE = Spec("float32", (3,)), Spec("int32"), Spec("bool"), Spec("resource")
START = constant([1, -2, 3], "float32")


def handle(sheet, name="total"):
    return sheet.add("VAR_HANDLE", [], HANDLE, "VarHandle", container="", sharedName=name)


def read(sheet, variable):
    return sheet.add("READ_VARIABLE", [variable], ROW)


def add_to(sheet, variable, x):
    total = sheet.add("ADD", [read(sheet, variable), x], ROW, "Add")
    sheet.add("ASSIGN_VARIABLE", [variable, total], [])
    return total


def started(**values):
    """A main subgraph that has set these variables."""
    main = Sheet()
    once = Sheet(main.model)
    for name, value in values.items():
        once.add("ASSIGN_VARIABLE", [handle(once, name), value], [])
    main.add("CALL_ONCE", [], [], "CallOnce", initSubgraphIndex=once.close())
    return main


def running_total():
    """Its results are the total before and after, and `other` before it takes the total."""
    main = started(total=START, other=constant([0, 0, 0], "float32"))
    before, other = read(main, handle(main)), read(main, handle(main, "other"))
    add_to(main, handle(main), ROW)
    main.add("ASSIGN_VARIABLE", [handle(main, "other"), before], [])
    main.close(before, read(main, handle(main)), other)
    return main.model


def choice(condition=FLAG):
    """Only one arm changes the variable."""
    main = started(total=START)
    then, otherwise = Sheet(main.model), Sheet(main.model)
    then.close(add_to(then, handle(then), ROW))
    otherwise.close(otherwise.add("MUL", [ROW, read(otherwise, handle(otherwise))], ROW, "Mul"))
    arms = {"thenSubgraphIndex": then.number, "elseSubgraphIndex": otherwise.number}
    main.close(main.add("IF", [condition, ROW], ROW, "If", **arms), read(main, handle(main)))
    return main.model


def counted(sheet, limit, specs, values, step):
    """A WHILE that gives `step(body, counter, *values)` so many turns."""
    test, body, specs = Sheet(sheet.model), Sheet(sheet.model), [COUNT, COUNT, *specs]
    test.close(test.add("LESS", [*map(test.operand, specs)][:2], FLAG))
    counter, end, *rest = map(body.operand, specs)
    after = body.add("ADD", [counter, constant(1, "int32")], COUNT, "Add")
    body.close(after, end, *step(body, counter, *rest))
    indices = {"condSubgraphIndex": test.number, "bodySubgraphIndex": body.number}
    return sheet.add("WHILE", [constant(0, "int32"), limit, *values], specs, "While", **indices)[2:]


def nested_loops():
    """The input says how often the outer one turns. The inner one is handed the variable."""

    def inner(body, _, variable, x):
        add_to(body, variable, x)
        return variable, body.add("TANH", [x], ROW)

    def outer(body, counter, x):
        return counted(body, counter, [HANDLE, ROW], [handle(body), x], inner)[1:]

    main = started(total=START)
    turns = main.add("FLOOR_MOD", [COUNT, constant(5, "int32")], COUNT)
    main.close(*counted(main, turns, [ROW], [ROW], outer), read(main, handle(main)))
    return main.model


def growing(limit):
    def step(body, _, x):
        return [body.add("CONCATENATION", [x, START], ROW, "Concatenation")]

    main = Sheet()
    main.close(*counted(main, limit, [ROW], [ROW], step))
    return main.model


def built(model):
    return parse.read(litert.encoded(model)).build(ParseOptions())


@pytest.mark.parametrize(
    ("model", "kinds"),
    [
        (running_total(), set()),
        (choice(), {Branch}),
        (choice(constant(True, "bool")), set()),
        (nested_loops(), {Loop}),
    ],
)
def test_variables_follow_litert(model, kinds, tmp_path):
    litert.assert_follows(litert.save(model, tmp_path))
    assert {type(node.op) for node in built(model).graph.nodes} & {Branch, Loop} == kinds


def test_a_loop_whose_shapes_change_is_unrolled(tmp_path):
    litert.assert_matches(litert.save(growing(constant(3, "int32")), tmp_path), count=1)


def test_a_variable_that_is_set_before_it_is_read_is_no_state():
    main = started(total=START)
    main.add("ASSIGN_VARIABLE", [handle(main), ROW], [])
    main.close(read(main, handle(main)))
    assert not built(main.model).states


def test_initial_values_are_the_files_whatever_the_weights(tmp_path):
    np.savez(tmp_path / "w.npz", t1=np.zeros(3, np.float32))
    compiled = nnjit.jit(litert.encoded(running_total()), weights=tmp_path / "w.npz")
    np.testing.assert_array_equal(compiled(START.data)[0], START.data)


def never_set():
    main = Sheet()
    main.close(read(main, handle(main)))
    return main.model


def reshaped():
    main = started(total=START)
    main.close(read(main, handle(main)))
    main.add("ASSIGN_VARIABLE", [handle(main), Spec("float32", (4,))], [])
    return main.model


def with_arm(number):
    model = choice()
    model.subgraphs[0].operators[1].builtinOptions.thenSubgraphIndex = number
    return model


def endless_descent():
    main = Sheet()
    flag, arms = main.operand(FLAG), {"thenSubgraphIndex": 0, "elseSubgraphIndex": 0}
    main.close(main.add("IF", [flag, flag], FLAG, "If", **arms))
    return main.model


def with_custom_operator():
    model = choice()
    code = model.operatorCodes[model.subgraphs[3].operators[2].opcodeIndex]
    code.builtinCode = code.deprecatedBuiltinCode = litert.schema.BuiltinOperator.CUSTOM
    return model


REFUSED = {
    "variable `total` may have no value yet": ("E013", never_set()),
    r"`total` changes from float32\[3\] to float32\[4\]": ("E002", reshaped()),
    "a loop-carried value changes": ("E002", growing(COUNT)),
    "subgraph 9 is used, but there are 4": ("E013", with_arm(9)),
    "subgraph 1 takes 0 inputs, not 1": ("E013", with_arm(1)),
    "levels of nesting": ("E024", endless_descent()),
    "operator 2 of subgraph 3": ("E014", with_custom_operator()),
    "is a handle": ("E014", litert.one_operator("READ_VARIABLE", [HANDLE], ROW)),
    "is not the handle": ("E013", litert.one_operator("READ_VARIABLE", [COUNT], ROW)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    code, model = REFUSED[message]
    with pytest.raises(nnjit.NnjitError, match=message) as caught:
        built(model)
    assert caught.value.code == code
