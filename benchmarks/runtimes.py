"""A model and its inputs as a call with no arguments, in each runtime."""

import ctypes
import importlib
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import onnx
import onnxruntime

import nnjit

Inputs: TypeAlias = Mapping[str, np.ndarray]
Call: TypeAlias = Callable[[], Any]


def shapes_of(inputs: Inputs) -> dict[str, tuple[int, ...]]:
    return {name: array.shape for name, array in inputs.items()}


def in_nnjit(model: Path | onnx.ModelProto, inputs: Inputs, **options: object) -> Call:
    compiled = nnjit.jit(model, shapes=shapes_of(inputs), **options)
    return partial(compiled, *(inputs[tensor.name] for tensor in compiled.inputs))


def onnx_runtime(
    file: Path, threads: int, fixed: Inputs | None = None, *, is_judge: bool = False
) -> onnxruntime.InferenceSession:
    """With `fixed`, it is told that every input will have those shapes."""
    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.inter_op_num_threads = threads, 1
    options.log_severity_level = 3
    # Its workers may spin between operators, as they do by default, but not after a run.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    if is_judge:
        # Its fastest 8-bit products saturate on CPUs without VNNI.
        options.add_session_config_entry("session.x64quantprecision", "1")
        # Unasked, it rounds to 8 bits the activations that meet dequantised 4-bit weights.
        options.add_session_config_entry("session.qdq_matmulnbits_accuracy_level", "1")
    for tensor in onnx.load(file).graph.input if fixed else ():
        axes = tensor.type.tensor_type.shape.dim
        for axis, size in zip(axes, fixed[tensor.name].shape, strict=True):
            if axis.dim_param:
                options.add_free_dimension_override_by_name(axis.dim_param, size)
    return onnxruntime.InferenceSession(file, options, ["CPUExecutionProvider"])


def in_onnx_runtime(file: Path, inputs: Inputs, threads: int, *, is_judge: bool = False) -> Call:
    session = onnx_runtime(file, threads, inputs, is_judge=is_judge)
    return partial(session.run, [tensor.name for tensor in session.get_outputs()], inputs)


def openvino(file: Path, threads: int, fixed: Inputs | None = None, precision: str = "f32") -> Any:
    # Where this package can be imported, OpenVINO reports its use over the network.
    sys.modules["openvino_telemetry"] = None
    core = importlib.import_module("openvino").Core()
    model = core.read_model(file)
    if fixed:
        model.reshape({name: list(shape) for name, shape in shapes_of(fixed).items()})
    settings = {
        "PERFORMANCE_HINT": "LATENCY",
        "INFERENCE_PRECISION_HINT": precision,
        "INFERENCE_NUM_THREADS": threads,
        # Two virtual CPUs may be one core's, and it would then use only one of them.
        "ENABLE_HYPER_THREADING": True,
        # Pinning would bind this thread too, in the others' turns.
        "ENABLE_CPU_PINNING": False,
    }
    return core.compile_model(model, "CPU", settings).create_infer_request()


def in_openvino(file: Path, inputs: Inputs, threads: int, precision: str = "f32") -> Call:
    request = openvino(file, threads, inputs, precision)
    return partial(request.infer, dict(inputs), share_inputs=True, share_outputs=True)


PEERS = {"ONNX Runtime": in_onnx_runtime, "OpenVINO": in_openvino}


def from_library(file: Path, inputs: Inputs, like: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Infers with a shared library whose model is named `m`. `like` gives the outputs' types."""
    result = ctypes.create_string_buffer(sum(array.nbytes for array in like))
    given = b"".join(array.tobytes() for array in inputs.values())
    if status := ctypes.CDLL(str(file)).m_infer(given, result):
        raise RuntimeError(f"{file.name} returned status {status}")
    starts = np.cumsum([0, *(array.nbytes for array in like)])
    return [np.ndarray(x.shape, x.dtype, result, at) for x, at in zip(like, starts, strict=False)]


def relative_error(found: np.ndarray | Sequence[np.ndarray], truth: Sequence[np.ndarray]) -> float:
    """The largest difference in any output, relative to that output's largest element."""
    pairs = zip([found] if isinstance(found, np.ndarray) else found, truth, strict=True)
    return float(np.max([abs(ours - true).max() / abs(true).max() for ours, true in pairs]))


def rms_error(found: np.ndarray, truth: np.ndarray) -> float:
    """The root mean square of the differences, relative to that of the truth."""
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))
