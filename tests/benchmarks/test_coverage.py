"""The coverage page: its verdicts, and the renewal of one section."""

import math

import numpy as np

from benchmarks.coverage import page
from benchmarks.coverage.verdict import difference, judged
from nnjit.errors import Code, error


def test_floats_differ_by_a_share_and_integers_by_steps():
    assert difference([np.float32([1, 4, np.nan])], [np.float32([2, 4, np.nan])]) == 0.25
    assert difference([np.int8([-128, 5])], [np.int8([127, 5])]) == 255
    assert difference([np.float32([np.nan])], [np.float32([1])]) > 1e300
    assert difference([np.zeros(2)], [np.zeros(3)]) == math.inf


def test_a_section_is_renewed_alone(tmp_path):
    def refuse():
        raise error(Code.UNSUPPORTED, "a | b")

    def section(title, measure):
        return {title: page.section(title, "", [judged("file", "source", "judge", measure)])}

    path = tmp_path / "page.md"
    page.write(section("B", refuse) | section("A", lambda: 1.0), path, keeps_others=False)
    assert "| **wrong** | judge | 1 |" in path.read_text()
    page.write(section("A", lambda: 0.0), path, keeps_others=True)
    _, first, second = path.read_text().split("## ")
    assert "1 right, 0 refused, 0 wrong" in first
    assert r"| refused: E014, a \| b |" in second
