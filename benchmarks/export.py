"""Makes one model's ONNX file: `python -m benchmarks.export NAME`."""

import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import torch
import transformers
from huggingface_hub import hf_hub_download
from onnxruntime import quantization
from torch import nn

from benchmarks import language_models, models, networks
from benchmarks.networks import Recurrent, Transformer, settled
from benchmarks.runtime_tools import Reader
from examples.text import export as text

Exporter: TypeAlias = Callable[[str, Path], object]


def _torch(make: Callable[..., nn.Module], *arguments: object, **keywords: object) -> Exporter:
    def export(name: str, file: Path) -> None:
        torch.manual_seed(0)
        inputs = models.inputs(name)
        is_dynamo = name.endswith("-dynamo")
        torch.onnx.export(
            make(*arguments, **keywords).eval(),
            tuple(map(torch.from_numpy, inputs.values())),
            file,
            input_names=list(inputs),
            output_names=["y"],
            opset_version=None if is_dynamo else 17,
            dynamo=is_dynamo,
            external_data=False,
            verbose=False,
        )

    return export


def _download(repository: str, member: str) -> Exporter:
    return lambda _, file: shutil.copyfile(hf_hub_download(repository, member), file)


def _quantised(source: str) -> Exporter:
    def export(name: str, file: Path) -> None:
        quantization.quantize_static(
            models.path(source),
            file,
            Reader(models.inputs(name, seed) for seed in range(1, 9)),
            per_channel=True,
            activation_type=quantization.QuantType.QUInt8,
        )

    return export


def _random_llama(_: str, file: Path) -> None:
    torch.manual_seed(0)
    folder = language_models.random_folder()
    config = transformers.LlamaConfig(**language_models.RANDOM_LLAMA)
    transformers.LlamaForCausalLM(config).bfloat16().save_pretrained(folder)
    text.export(folder, file)


_MNIST = models.ROOT / "examples" / "mnist" / "mnist.onnx"

EXPORTERS: dict[str, Exporter] = {
    "resnet18": _torch(networks.pretrained_classifier, "resnet18.a1_in1k"),
    "resnet50": _torch(networks.pretrained_classifier, "resnet50.a1_in1k"),
    "mobilenetv2": _torch(networks.random_classifier, "mobilenetv2_100"),
    "minilm": _download("Xenova/all-MiniLM-L6-v2", "onnx/model.onnx"),
    "whisper": _torch(Transformer, "WhisperModel", "openai/whisper-tiny", "encoder"),
    "distilgpt2": _torch(Transformer, "GPT2LMHeadModel", "distilbert/distilgpt2", use_cache=False),
    "vit": _torch(Transformer, "ViTForImageClassification", "google/vit-base-patch16-224"),
    "mlp": _torch(networks.mlp),
    "mnist": lambda _, file: shutil.copyfile(_MNIST, file),
    "resnet50-int8": _quantised("resnet50"),
    "minilm-int8": _download("Xenova/all-MiniLM-L6-v2", "onnx/model_quantized.onnx"),
    "lstm": _torch(Recurrent, nn.LSTM),
    "gru": _torch(Recurrent, nn.GRU),
    "inception": _torch(lambda: settled(networks.inception())),
    "dinov2": _torch(Transformer, "Dinov2Model", "facebook/dinov2-small"),
    "distilbert": _torch(Transformer, "DistilBertModel", "distilbert/distilbert-base-uncased"),
    "wav2vec2": _torch(Transformer, "Wav2Vec2ForCTC", "facebook/wav2vec2-base-960h"),
    "t5": _torch(Transformer, "T5EncoderModel", "google-t5/t5-small"),
    "unet": _torch(lambda: settled(networks.unet())),
    "densenet121": _torch(networks.random_classifier, "densenet121"),
    "efficientnet": _torch(networks.random_classifier, "efficientnet_b0"),
    "convnext": _torch(networks.random_classifier, "convnext_tiny"),
    "swin": _torch(networks.random_classifier, "swin_tiny_patch4_window7_224"),
    "distilgpt2-cache": lambda _, file: text.export("distilbert/distilgpt2", file),
    "smollm2": lambda _, file: text.export(language_models.SMOLLM2, file),
    "llama": _random_llama,
    "regnet": _torch(networks.random_classifier, "regnety_016"),
}


def main(name: str) -> None:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    models.FOLDER.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=models.FOLDER) as folder:
        file = Path(folder) / f"{name}.onnx"
        EXPORTERS[name.removesuffix("-dynamo")](name, file)
        file.replace(models.FOLDER / file.name)


if __name__ == "__main__":
    main(*sys.argv[1:])
