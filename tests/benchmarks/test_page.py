"""Rewriting some sections of the page."""

import pytest

from benchmarks import page
from benchmarks.table import Table

FIRST, SECOND, THIRD = (Table(title, "A note.", ["Time"], [["1"]]) for title in ("A", "A 2", "B"))
RENEWED = Table("A", "Another note.", ["Time"], [["2"]])


@pytest.fixture
def before(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "PAGE", tmp_path / "benchmarks.md")
    monkeypatch.setattr(page, "_machine", lambda: "Old (`x`), 2 CPUs")
    monkeypatch.setattr(page, "_software", lambda: ["Python 3.11.7", "peer 1.2.3"])
    page.write([FIRST, SECOND])
    return page.PAGE.read_text("utf-8")


@pytest.mark.usefixtures("before")
def test_an_update_on_the_same_machine_equals_a_whole_run():
    page.update([THIRD, RENEWED])
    updated = page.PAGE.read_text("utf-8")
    page.write([RENEWED, SECOND, THIRD])
    assert updated == page.PAGE.read_text("utf-8")


def test_a_section_from_elsewhere_says_what_differs_and_only_once(before, monkeypatch):
    monkeypatch.setattr(page, "_machine", lambda: "New (`y`), 2 CPUs")
    monkeypatch.setattr(page, "_software", lambda: ["Python 3.11.7", "peer 1.2"])
    for _ in range(2):
        page.update([RENEWED])
    section = f"{RENEWED}\n\nMeasured on New (`y`), 2 CPUs, with peer 1.2."
    assert page.PAGE.read_text("utf-8") == before.replace(str(FIRST), section)
