"""Class names become numbers, and maps tensors, with a warning that says how to read them."""

import numpy as np
import pytest
from onnx import TensorProto, helper

import nnjit
from tests.parse.onnx.ml.nodes import every, forest, graph, node
from tests.parse.onnx.models import built, by_runtime, normal, refusal, tensors

X = normal(30, 4)
NAMES = ["setosa", "versicolor", "virginica"]
LINEAR = {"coefficients": normal(3, 4), "intercepts": [0.0] * 3}


def text(name):
    return helper.make_tensor_value_info(name, TensorProto.STRING, None)


def zipped(**labels):
    """As skl2onnx writes a classifier."""
    key = TensorProto.STRING if "classlabels_strings" in labels else TensorProto.INT64
    each = helper.make_map_type_proto(key, helper.make_tensor_type_proto(TensorProto.FLOAT, None))
    own = {name.replace("int64s", "ints"): x for name, x in labels.items()}
    nodes = [
        node("LinearClassifier", ["x"], ["found", "scores"], **LINEAR, **own),
        helper.make_node("Cast", ["found"], ["label"], to=key),
        node("ZipMap", ["scores"], ["maps"], **labels),
    ]
    maps = helper.make_value_info("maps", helper.make_sequence_type_proto(each))
    return graph(nodes, X, [helper.make_tensor_value_info("label", key, None), maps])


def test_names_become_indices_and_the_warning_lists_them():
    model = zipped(classlabels_strings=NAMES)
    names, maps = by_runtime(model, {"x": X})
    with pytest.warns(
        UserWarning, match="W013.*0 is `setosa`, 1 is `versicolor`, 2 is `virginica`"
    ):
        label, scores = nnjit.jit(model)(X)
    assert [NAMES[at] for at in label] == [*names]
    np.testing.assert_allclose(scores, [[row[name] for name in NAMES] for row in maps], atol=1e-5)


@pytest.mark.parametrize("labels, warned", [([0, 1, 2], []), ([3, 5, 8], ["maps"])])
def test_numbers_stay_and_only_columns_that_differ_from_them_are_warned_of(labels, warned):
    notes = built(zipped(classlabels_int64s=labels), dims={"rows": 1}).warnings
    assert [note.message.split("`")[1] for note in notes] == warned


@pytest.mark.filterwarnings("ignore:warning.W013")
def test_all_names_of_a_model_share_one_numbering():
    trees = forest("class", every(2), splits=[-0.5, 0.5])
    nodes = [
        node("LinearClassifier", ["x"], ["a", "scores"], classlabels_strings=NAMES, **LINEAR),
        node(
            "TreeEnsembleClassifier",
            ["x"],
            ["b", "s"],
            classlabels_strings=["rose", NAMES[0]],
            **trees,
        ),
        helper.make_node("ArgMin", ["scores"], ["at"], axis=1, keepdims=0),
        helper.make_node("Gather", ["classes", "at"], ["c"]),
        node("LabelEncoder", ["at"], ["d"], keys_int64s=[0, 1], values_strings=["lily", "rose"]),
        helper.make_node("Concat", [*"abcd"], ["y"], axis=0),
    ]
    classes = tensors({"classes": np.array(NAMES[::-1], object)})
    model = graph(nodes, X, [text("y")], initializers=classes)
    (note,) = built(model, dims={"rows": 1}).warnings
    names = note.message.split("`")[3::2]
    assert names[:4] == [*NAMES, "rose"]
    assert [names[at] for at in nnjit.evaluate(model, {"x": X})["y"]] == [
        *by_runtime(model, {"x": X})[0]
    ]


def test_a_model_that_reads_its_names_is_refused():
    nodes = [
        node("LinearClassifier", ["x"], ["a", "s"], classlabels_strings=["7", "8", "9"], **LINEAR),
        helper.make_node("Cast", ["a"], ["y"], to=TensorProto.INT64),
    ]
    failure = refusal(graph(nodes, X, ["y"]))
    assert failure.code == "E014" and "strings" in str(failure)


def test_names_may_leave_in_a_sequence():
    """As skl2onnx lists the classes of a model with several outputs."""
    nodes = [
        node("LinearClassifier", ["x"], ["found", "scores"], **LINEAR, classlabels_strings=NAMES),
        helper.make_node("SequenceConstruct", ["found", "found"], ["labels"]),
    ]
    labels = helper.make_tensor_sequence_value_info("labels", TensorProto.STRING, None)
    model = graph(nodes, X, [labels])
    with pytest.warns(UserWarning, match="W013.*0 is `setosa`"):
        found = nnjit.jit(model)(X)
    assert [np.take(NAMES, x).tolist() for x in found] == [
        x.tolist() for x in by_runtime(model, {"x": X})[0]
    ]
