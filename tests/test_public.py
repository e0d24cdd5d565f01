"""What has been released. It may grow, but nothing here may go or change its meaning."""

import argparse
import dataclasses
import inspect
import re

import nnjit
from nnjit.cli import build_parser
from nnjit.errors import Code
from nnjit.options import Keywords, Options
from tests import needs
from tests.artifacts import onnx_model, output_of, write_mlp
from tests.stateful import SWAP

MODEL_FLAGS = """--dim --shape --precision --calibration --const --outputs --state --seed
    --name --target --target-triple --cpu
    --features --threads --optimize --strict-math --weights --weights-mode --inline-limit
    --archive --weights-type"""
FLAGS = {
    "": "-V --version",
    "compile": f"--emit -o --output {MODEL_FLAGS}",
    "run": f"--input -o --output {MODEL_FLAGS}",
    "test": f"--input --expected --tolerance {MODEL_FLAGS}",
    "inspect": f"--json --svg {MODEL_FLAGS}",
    "check": f"--input-range --around --radius {MODEL_FLAGS}",
    "bench": f"--profile --json --input {MODEL_FLAGS}",
    "import": "-o --output --weights-dir --dim --shape",
    "targets": "",
    "weights": "",
    "weights export": f"-o --output {MODEL_FLAGS}",
    "weights list": "",
    "weights verify": "",
}
KEYWORDS = """target target_triple cpu features name dims shapes weights weights_mode inline_limit
    archive precision calibration threads optimize strict_math constants outputs state seed
    weights_type"""
STATUSES = {
    "OK": 0,
    "ERROR_NULL_POINTER": 1,
    "ERROR_MISALIGNED": 2,
    "ERROR_INDEX_OUT_OF_RANGE": 3,
    "ERROR_UNSUPPORTED_CPU": 4,
    "ERROR_WEIGHTS_NOT_BOUND": 5,
    "ERROR_OVERLAP": 6,
    "ERROR_SIZE": 7,
    "ERROR_ARCHIVE_MISSING": 10,
    "ERROR_ARCHIVE_MALFORMED": 11,
    "ERROR_ARCHIVE_VERSION": 12,
    "ERROR_ARCHIVE_CHECKSUM": 13,
    "ERROR_TENSOR_MISSING": 14,
    "ERROR_TENSOR_TYPE": 15,
    "ERROR_TENSOR_CHECKSUM": 16,
}


def flags_of(parser, command=""):
    found = {command: set()}
    for action in parser._actions:
        found[command] |= set(action.option_strings) - {"-h", "--help"}
        if isinstance(action, argparse._SubParsersAction):
            for name, child in action.choices.items():
                found |= flags_of(child, f"{command} {name}".strip())
    return found


def public(names):
    return {name for name in names if not name.startswith("_")}


def doc(name):
    return (needs.ROOT / "docs" / name).read_text()


def test_commands_and_flags():
    found = flags_of(build_parser())
    assert found == {command: set(flags.split()) for command, flags in FLAGS.items()}
    words = set(re.findall(r"[\w-]+", doc("cli.md")))
    assert {word for row in FLAGS.items() for word in " ".join(row).split()} <= words


def test_python():
    assert public(dir(nnjit)) == {"Built", "JitModel", "NnjitError", "compile", "evaluate", "jit"}
    functions = nnjit.compile, nnjit.jit, nnjit.evaluate, nnjit.JitModel.run
    assert [list(inspect.signature(function).parameters) for function in functions] == [
        ["model", "emit", "output", "keywords"],
        ["model", "keywords"],
        ["model", "inputs", "keywords"],
        ["self", "inputs"],
    ]
    assert set(Keywords.__annotations__) == set(Options.__annotations__) == set(KEYWORDS.split())
    built = public(field.name for field in dataclasses.fields(nnjit.Built))
    sizes = {"code_bytes", "weight_bytes", "workspace_bytes", "state_bytes"}
    assert built == {"path", "header", "archive", "warnings", *sizes}
    assert {*built, *KEYWORDS.split()} <= set(re.findall(r"\w+", doc("python-api.md")))


def test_c(tmp_path):
    model, _, _ = write_mlp(tmp_path)
    built = nnjit.compile(model, emit="shared", output=tmp_path / "libm.so", weights_mode="archive")
    header = built.header.read_text()
    prototypes = re.findall(r"(?m)^int m_.*;", header)
    assert prototypes == [
        "int m_infer(const void *input, void *output);",
        "int m_input_size(void);",
        "int m_output_size(void);",
        "int m_run(const void *const *inputs, void *const *outputs, void *workspace);",
        "int m_bind_weights(const void *archive, size_t bytes);",
        "int m_bind_trusted_weights(const void *archive, size_t bytes);",
    ]
    exported = output_of(needs.tool("nm"), "-D", "-j", built.path).decode().split()
    assert exported == sorted(re.findall(r"m_\w+", " ".join(prototypes)))

    macros = {name: int(value) for name, value in re.findall(r"#define M_(\w+) (\d+)", header)}
    tensor = ["COUNT", "BYTES", "0_RANK", "0_DIM_0", "0_DIM_1", "0_SIZE", "0_BYTES"]
    sides = {f"{side}_{name}" for side in ("INPUT", "OUTPUT") for name in tensor}
    assert set(macros) == {*STATUSES, *sides, "WORKSPACE_BYTES", "WORKSPACE_ALIGN", "ARCHIVE_ALIGN"}
    assert macros.items() >= STATUSES.items()
    assert all(text in doc("c-api.md") for text in (*prototypes, *STATUSES))


def test_c_with_sizes(tmp_path):
    model = onnx_model("m (float[n, 3] x) => (float[n, 3] y) { y = Neg(x) }")
    options = {"dims": {"n": (2, 9)}, "target": "generic"}
    built = nnjit.compile(model, emit="shared", output=tmp_path / "libm.so", **options)
    header = built.header.read_text()
    prototypes = re.findall(r"(?m)^int m_.*;", header)
    assert prototypes == [
        "int m_call(const void *const *inputs, void *const *outputs, void *workspace, void *state,"
        " int32_t *sizes);",
        "int m_reset(void *state);",
        "int m_output_shape(int output, const int32_t *sizes, int32_t *shape);",
    ]
    exported = output_of("nm", "-D", "-j", built.path).decode().split()
    assert exported == ["m_call", "m_output_shape", "m_reset"]
    assert all(text in doc("c-api.md") for text in prototypes)

    macros = {name: int(value) for name, value in re.findall(r"#define M_(\w+) (\d+)", header)}
    tensor = {"COUNT": 1, "BYTES": 108, "0_RANK": 2, "0_DIM_1": 3, "0_SIZE": 27, "0_BYTES": 108}
    sides = {f"{side}_{name}": n for side in ("INPUT", "OUTPUT") for name, n in tensor.items()}
    sizes = {"SIZE_COUNT": 1, "SIZE_N": 0, "SIZE_N_MIN": 2, "SIZE_N_MAX": 9}
    memory = {"WORKSPACE_BYTES": 1, "WORKSPACE_ALIGN": 64, "STATE_BYTES": 1, "STATE_ALIGN": 16}
    assert macros == STATUSES | sides | sizes | memory


def test_c_with_state(tmp_path):
    path, state = tmp_path / "libm.so", {"*_next": "*"}
    built = nnjit.compile(SWAP, emit="shared", output=path, name="m", state=state)
    prototypes = re.findall(r"(?m)^int m_.*;", built.header.read_text())
    names = ["call", "infer", "input_size", "output_shape", "output_size", "reset"]
    exported = output_of("nm", "-D", "-j", path).decode().split()
    assert exported == sorted(re.findall(r"m_\w+", " ".join(prototypes)))
    assert exported == [f"m_{name}" for name in names]
    assert all(text in doc("c-api.md") for text in prototypes)


def test_every_code_is_documented():
    assert re.findall(r"(?m)^\| ([EW]\d{3}) ", doc("errors.md")) == [code.value for code in Code]
