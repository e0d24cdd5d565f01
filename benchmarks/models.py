"""The benchmark models: their ONNX files, made once, and seeded inputs of fixed shapes.

`python -m benchmarks.models [NAME ...]` makes the files ahead of time.
"""

import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "build" / "models"
UNTRAINED, HELD_OUT = "†", "‡"


class Group(Enum):
    MAIN = auto()
    SMALL = auto()
    QUANTISED = auto()
    HELD_OUT = auto()
    """Never tuned on, so that they show whether the tuning carries over."""
    COVERAGE = auto()
    """A full run only checks their values."""


@dataclass(frozen=True)
class Input:
    """Normally distributed floats, or whole numbers drawn from `choices`."""

    shape: tuple[int, ...]
    choices: range | None = None
    dtype: str = "float32"

    def sample(self, random: np.random.Generator) -> np.ndarray:
        if self.choices is None:
            return random.standard_normal(self.shape, np.float32)
        return random.choice(self.choices, self.shape).astype(self.dtype)


@dataclass(frozen=True)
class Model:
    title: str
    group: Group
    inputs: Mapping[str, Input]
    is_trained: bool = True


def _floats(*shape: int) -> dict[str, Input]:
    return {"x": Input(shape)}


def _text(count: int, **constants: int) -> dict[str, Input]:
    choices = {"input_ids": range(1000, 30000)}
    choices |= {name: range(number, number + 1) for name, number in constants.items()}
    return {name: Input((1, count), numbers, "int64") for name, numbers in choices.items()}


_IMAGE = _floats(1, 3, 224, 224)
_SENTENCE = _text(128, attention_mask=1, token_type_ids=0)
_SEQUENCE = _floats(1, 50, 40)

MODELS = {
    "resnet18": Model("ResNet-18", Group.MAIN, _IMAGE),
    "resnet50": Model("ResNet-50", Group.MAIN, _IMAGE),
    "mobilenetv2": Model("MobileNetV2", Group.MAIN, _IMAGE, is_trained=False),
    "minilm": Model("MiniLM-L6, 128 tokens", Group.MAIN, _SENTENCE),
    "whisper": Model("Whisper-tiny encoder", Group.MAIN, _floats(1, 80, 3000)),
    "distilgpt2": Model("DistilGPT-2, 32 tokens", Group.MAIN, _text(32, attention_mask=1)),
    "vit": Model("ViT-base", Group.MAIN, _IMAGE),
    "mlp": Model("Three-layer MLP", Group.SMALL, _floats(1, 64), is_trained=False),
    "mnist": Model("MNIST classifier", Group.SMALL, {"image": Input((1, 1, 28, 28), range(256))}),
    "resnet50-int8": Model("ResNet-50, int8", Group.QUANTISED, _IMAGE),
    "minilm-int8": Model("MiniLM-L6, int8", Group.QUANTISED, _SENTENCE),
    "mobilenetv2-dynamo": Model("MobileNetV2, dynamo", Group.COVERAGE, _IMAGE, is_trained=False),
    "lstm": Model("LSTM", Group.COVERAGE, _SEQUENCE, is_trained=False),
    "lstm-dynamo": Model("LSTM, dynamo", Group.COVERAGE, _SEQUENCE, is_trained=False),
    "gru": Model("GRU", Group.COVERAGE, _SEQUENCE, is_trained=False),
    "gru-dynamo": Model("GRU, dynamo", Group.COVERAGE, _SEQUENCE, is_trained=False),
    "inception": Model("Small Inception", Group.COVERAGE, _floats(1, 3, 96, 96), is_trained=False),
    "dinov2": Model("DINOv2-small", Group.HELD_OUT, _IMAGE),
    "distilbert": Model("DistilBERT, 64 tokens", Group.HELD_OUT, _text(64, attention_mask=1)),
    "wav2vec2": Model("wav2vec 2.0 base, 1 s", Group.HELD_OUT, _floats(1, 16000)),
    "t5": Model("T5-small encoder, 64 tokens", Group.HELD_OUT, _text(64, attention_mask=1)),
    "unet": Model("U-Net", Group.HELD_OUT, _floats(1, 3, 128, 128), is_trained=False),
    "densenet121": Model("DenseNet-121", Group.HELD_OUT, _IMAGE, is_trained=False),
    "efficientnet": Model("EfficientNet-B0", Group.HELD_OUT, _IMAGE, is_trained=False),
    "convnext": Model("ConvNeXt-tiny", Group.HELD_OUT, _IMAGE, is_trained=False),
    "swin": Model("Swin-tiny", Group.HELD_OUT, _IMAGE, is_trained=False),
    "regnet": Model("RegNetY-1.6GF", Group.HELD_OUT, _IMAGE, is_trained=False),
}


def title(name: str) -> str:
    """With the marks that the page explains."""
    model = MODELS[name]
    marks = UNTRAINED * (not model.is_trained) + HELD_OUT * (model.group == Group.HELD_OUT)
    return f"{model.title} {marks}".rstrip()


def shapes(name: str) -> dict[str, tuple[int, ...]]:
    return {key: tensor.shape for key, tensor in MODELS[name].inputs.items()}


def inputs(name: str, seed: int = 0) -> dict[str, np.ndarray]:
    random = np.random.default_rng(seed)
    return {key: tensor.sample(random) for key, tensor in MODELS[name].inputs.items()}


def path(name: str) -> Path:
    """The model's ONNX file. Another process makes it, to keep PyTorch out of this one."""
    file = FOLDER / f"{name}.onnx"
    if not file.exists():
        print(f"making {file.relative_to(ROOT)}", file=sys.stderr)
        command = [sys.executable, "-m", "benchmarks.export", name]
        subprocess.run(command, cwd=ROOT, stdout=sys.stderr, check=True)
    return file


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(MODELS):
        sys.exit(f"no model {', '.join(sorted(unknown))}; there are {', '.join(MODELS)}")
    for chosen in sys.argv[1:] or MODELS:
        print(path(chosen))
