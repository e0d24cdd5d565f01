"""ONNX Runtime's own tools, each as a function from one model's file to another's.

A chain such as `minilm+transformer+dynamic` is a benchmark model after those tools in turn, and
`python -m benchmarks.runtime_tools CHAIN...` makes its file.
"""

import contextlib
import logging
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import onnx
import onnxruntime
from onnxruntime import quantization
from onnxruntime.quantization import QuantFormat, QuantType

from benchmarks import models

_FOLDER = models.FOLDER / "tools"

Samples: TypeAlias = Sequence[Mapping[str, np.ndarray]]
Tool: TypeAlias = Callable[[Path, Path, Samples], object]


def _transformer(source: Path, file: Path, _: Samples, **choices: bool) -> None:
    from onnxruntime.transformers import fusion_options, optimizer

    options = fusion_options.FusionOptions("bert")
    vars(options).update(choices)
    model = optimizer.optimize_model(str(source), "bert", optimization_options=options)
    model.save_model_to_file(str(file))


def _halved(source: Path, file: Path, _: Samples) -> None:
    from onnxruntime.transformers.onnx_model import OnnxModel

    model = OnnxModel(onnx.load(source))
    model.convert_float_to_float16(keep_io_types=True)
    model.save_model_to_file(str(file))


def _saved(source: Path, file: Path, _: Samples) -> None:
    """At the highest level that does not depend on the processor."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    options.optimized_model_filepath, options.log_severity_level = str(file), 3
    onnxruntime.InferenceSession(source, options, ["CPUExecutionProvider"])


def _prepared(source: Path, file: Path, _: Samples, **options: Any) -> None:
    """Optimises, and infers the types that `quantize_static` needs."""
    quantization.quant_pre_process(source, file, auto_merge=True, **options)


def _any_image(source: Path, file: Path, _: Samples) -> None:
    """No tool of the runtime's: it gives the file that an export with free sizes would."""
    model = onnx.load(source)
    (image,), (result,) = model.graph.input, model.graph.output
    for axis, name in ((0, "batch"), (2, "height"), (3, "width")):
        image.type.tensor_type.shape.dim[axis].dim_param = name
    result.type.tensor_type.shape.dim[0].dim_param = "batch"
    onnx.save(model, file)


class Reader(quantization.CalibrationDataReader):
    def __init__(self, samples: Iterable[Mapping[str, np.ndarray]]) -> None:
        self._samples = iter(samples)

    def get_next(self) -> Mapping[str, np.ndarray] | None:
        return next(self._samples, None)


# The quantisers cannot infer the types that the runtime's own operators give.
_ASSUMING_FLOATS = {"DefaultTensorType": onnx.TensorProto.FLOAT}


def _static(source: Path, file: Path, samples: Samples, **options: Any) -> None:
    options = {"activation_type": QuantType.QUInt8, "extra_options": _ASSUMING_FLOATS} | options
    quantization.quantize_static(source, file, Reader(samples), **options)


def _dynamic(source: Path, file: Path, _: Samples, **options: Any) -> None:
    quantization.quantize_dynamic(source, file, extra_options=_ASSUMING_FLOATS, **options)


def _four_bits(source: Path, file: Path, _: Samples, *, hqq=False, **options: Any) -> None:
    from onnxruntime.quantization import matmul_nbits_quantizer as bits

    kind = bits.HQQWeightOnlyQuantConfig if hqq else bits.DefaultWeightOnlyQuantConfig
    model = onnx.load(source)
    if "quant_format" in options or "op_types_to_quantize" in options:
        # For these it declares opset 21, but leaves the other nodes in their old forms.
        model = onnx.version_converter.convert_version(model, 21)
    quantiser = bits.MatMulNBitsQuantizer(model, algo_config=kind(32, **options))
    quantiser.process()
    quantiser.model.save_model_to_file(str(file))


def _bits_and_bytes(source: Path, file: Path, _: Samples) -> None:
    from onnxruntime.quantization.matmul_bnb4_quantizer import MatMulBnb4Quantizer

    quantiser = MatMulBnb4Quantizer(onnx.load(source), MatMulBnb4Quantizer.NF4, 64)
    quantiser.process()
    quantiser.model.save_model_to_file(str(file))


TOOLS: dict[str, Tool] = {
    "transformer": _transformer,
    "multi-head": partial(_transformer, use_multi_head_attention=True),
    "float16": _halved,
    "saved": _saved,
    "prepared": _prepared,
    "inferred": partial(_prepared, skip_optimization=True),
    "any-image": _any_image,
    "qoperator": partial(_static, quant_format=QuantFormat.QOperator),
    "qoperator-int8": partial(
        _static,
        quant_format=QuantFormat.QOperator,
        activation_type=QuantType.QInt8,
        per_channel=True,
    ),
    "qdq": partial(_static, quant_format=QuantFormat.QDQ, per_channel=True),
    "dynamic": _dynamic,
    "dynamic-uint8": partial(_dynamic, weight_type=QuantType.QUInt8),
    "4-bit": _four_bits,
    "4-bit-int8": partial(
        _four_bits, is_symmetric=True, accuracy_level=4, op_types_to_quantize=("MatMul", "Gather")
    ),
    "4-bit-qdq": partial(_four_bits, is_symmetric=True, quant_format=QuantFormat.QDQ),
    "4-bit-hqq": partial(_four_bits, hqq=True),
    "4-bit-nf4": _bits_and_bytes,
}


def bounds(chain: str) -> dict[str, tuple[int, int]]:
    if "any-image" in chain:
        return {"batch": (1, 2), "height": (64, 256), "width": (64, 256)}
    return {"batch_size": (1, 8), "sequence_length": (1, 512)}


def path(chain: str) -> Path:
    """Another process makes the file, to keep PyTorch out of this one."""
    if not (file := _FOLDER / f"{chain}.onnx").exists():
        print(f"making {file.relative_to(models.ROOT)}", file=sys.stderr)
        command = [sys.executable, "-m", "benchmarks.runtime_tools", chain]
        subprocess.run(command, cwd=models.ROOT, stdout=sys.stderr, check=True)
    return file


def apply(tool: Tool, source: Path, file: Path, samples: Samples) -> None:
    """In a folder that is then removed, since some tools leave whole models in the current one."""
    source, file = source.resolve(), file.resolve()
    with tempfile.TemporaryDirectory(dir=file.parent) as drafts, contextlib.chdir(drafts):
        tool(source, draft := Path(drafts, file.name), samples)
        draft.replace(file)


def main(chain: str) -> None:
    name, *tools = chain.split("+")
    source, samples = models.path(name), [models.inputs(name, seed) for seed in range(1, 5)]
    logging.disable(logging.WARNING)
    _FOLDER.mkdir(exist_ok=True)
    for tool in tools:
        if not (file := _FOLDER / f"{source.stem}+{tool}.onnx").exists():
            apply(TOOLS[tool], source, file, samples)
        source = file


if __name__ == "__main__":
    for chosen in sys.argv[1:]:
        main(chosen)
