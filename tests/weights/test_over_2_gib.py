"""An ONNX model with more weights than a signed 32-bit offset reaches."""

import numpy as np
import onnx
import pytest

import nnjit
from nnjit.weights import archives
from tests.artifacts import onnx_model, output_of

# Tables of 64 MiB. The last starts at 2 GiB, in the file and in the block alike.
TABLES, ROWS, COLUMNS = 33, 2**16, 2**8
ROW_BYTES = 4 * COLUMNS
LOOKED_UP = np.array([0, ROWS // 3, ROWS - 1])
EXPECTED = np.arange(1, 1 + TABLES * 3 * COLUMNS, dtype=np.float32).reshape(TABLES, 3, COLUMNS)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """The file is sparse. Only the rows that are looked up hold values, and no two are equal."""
    folder = tmp_path_factory.mktemp("large")
    lookups = "".join(f"r{at} = Gather(t{at}, rows)\n" for at in range(TABLES))
    results = ", ".join(f"r{at}" for at in range(TABLES))
    proto = onnx_model(
        f"""large (int64[3] rows) => (float[{3 * TABLES}, {COLUMNS}] y) {{
            {lookups} y = Concat<axis = 0>({results})
        }}"""
    )
    with (folder / "large.data").open("wb") as file:
        for at, values in enumerate(EXPECTED):
            start = at * ROWS * ROW_BYTES
            table = proto.graph.initializer.add(name=f"t{at}", dims=(ROWS, COLUMNS))
            table.data_type, table.data_location = table.FLOAT, table.EXTERNAL
            table.external_data.add(key="location", value="large.data")
            table.external_data.add(key="offset", value=str(start))
            for row, value in zip(LOOKED_UP, values, strict=True):
                file.seek(start + row * ROW_BYTES)
                file.write(value)
    onnx.save(proto, folder / "large.onnx")
    yield folder / "large.onnx"
    for path in folder.iterdir():
        path.unlink()


def test_it_runs_in_process(model):
    compiled = nnjit.jit(model)
    loaded = compiled._builds._general
    assert loaded.blob.nbytes == TABLES * ROWS * ROW_BYTES
    assert compiled(LOOKED_UP).tobytes() == EXPECTED.tobytes()


def test_an_executable_runs_it_from_an_archive(model):
    archive = model.with_suffix(".irpa")
    built = nnjit.compile(
        model, output=model.with_suffix(""), weights_mode="archive", archive=archive
    )
    assert max(entry.offset for entry in archives.list_archive(archive).values()) > 2**31
    assert output_of(built.path, stdin=LOOKED_UP.tobytes()) == EXPECTED.tobytes()


def test_an_artifact_that_would_hold_it_is_refused_with_advice(model):
    with pytest.raises(nnjit.NnjitError, match=r"(?s)E024.*use `--weights-mode archive`"):
        nnjit.compile(model, emit="obj", output=model.with_suffix(".o"), weights_mode="section")
    assert not model.with_suffix(".o").exists()
