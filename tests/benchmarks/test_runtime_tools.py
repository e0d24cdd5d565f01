"""ONNX Runtime's tools leave nothing behind but the file that was asked for."""

from pathlib import Path

import pytest

from benchmarks import runtime_tools


def test_a_tool_leaves_no_scratch_files(tmp_path, monkeypatch):
    def untidy(source, file, _):
        Path("sym_shape_infer_temp.onnx").touch()
        file.write_bytes(source.read_bytes())

    monkeypatch.chdir(tmp_path)
    Path("source").write_text("model")
    runtime_tools.apply(untidy, Path("source"), Path("result"), [])
    with pytest.raises(FileNotFoundError):
        runtime_tools.apply(untidy, Path("missing"), Path("failed"), [])
    assert {x.name: x.read_text() for x in Path().iterdir()} == {
        "source": "model",
        "result": "model",
    }
