"""Exports a language model from Hugging Face to ONNX, with its cache as inputs and outputs.

python examples/text/export.py HuggingFaceTB/SmolLM2-135M-Instruct build/smollm2.onnx
"""

import sys
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, DynamicCache


class Step(torch.nn.Module):
    """(tokens, *past) → (logits, *present). The positions and the mask follow from the past."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, tokens, past):
        cache = DynamicCache(list(zip(past[::2], past[1::2], strict=True)))
        logits = self.model(tokens, past_key_values=cache, use_cache=True).logits
        return logits, *(x for layer in cache.layers for x in (layer.keys, layer.values))


def export(repository, file):
    model = AutoModelForCausalLM.from_pretrained(repository, dtype=torch.float32).eval()
    with torch.no_grad():
        layers = model(torch.arange(5)[None], use_cache=True).past_key_values.layers
    past = [x for layer in layers for x in (layer.keys, layer.values)]
    names = [f"{at}.{part}" for at in range(len(layers)) for part in ("key", "value")]
    Path(file).parent.mkdir(parents=True, exist_ok=True)
    torch.onnx.export(
        Step(model).eval(),
        (torch.arange(3)[None], past),
        file,
        input_names=["tokens", *(f"past.{name}" for name in names)],
        output_names=["logits", *(f"present.{name}" for name in names)],
        dynamic_shapes=({1: "length"}, [{2: "past"}] * len(past)),
        external_data=False,
        verbose=False,
    )


if __name__ == "__main__":
    export(*sys.argv[1:])
