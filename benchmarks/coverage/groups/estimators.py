"""Classical machine learning, as skl2onnx and onnxmltools export it."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import onnx

import nnjit
from benchmarks import estimators
from benchmarks.coverage.verdict import Verdict, difference, judged

TITLE = "scikit-learn, LightGBM and XGBoost"
NOTE = """Each estimator is trained on a small data set, which a word after its name stands for, and
is run on one row and on about 200. A map of probabilities is compared as a row, and a class's name
as its index."""


def _numeric(output: Any, classes: np.ndarray) -> list[np.ndarray]:
    """The tensors that nnjit gives for one of ONNX Runtime's outputs."""
    if not isinstance(output, list):
        return [np.searchsorted(classes, output.astype(str)) if output.dtype == object else output]
    if isinstance(output[0], dict):
        return [np.array([list(row.values()) for row in output], "f4")]
    return output


def error_of(name: str) -> float:
    file, rows = estimators.path(name), estimators.rows(name)
    classes = np.unique(estimators.data(estimators.RECIPES[name].data)[1])
    with warnings.catch_warnings(action="ignore"):
        model = nnjit.jit(file)
        found = [y for x in (rows[:1], rows) for y in model.run({"X": x}).values()]
    session = estimators.session(onnx.load(file))
    expected = [y for x in (rows[:1], rows) for y in session.run(None, {"X": x})]
    return difference(found, (z for y in expected for z in _numeric(y, classes)))


def verdicts() -> Iterator[Verdict]:
    for name in estimators.RECIPES:
        source = "onnxmltools" if name.startswith(("LGBM", "LightGBM", "XGB")) else "skl2onnx"
        yield judged(name, source, "ONNX Runtime", partial(error_of, name))
