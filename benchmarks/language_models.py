"""The language models that are measured with narrow weights, and the prose that they read."""

import functools
import json
import math
import re
from dataclasses import dataclass
from pathlib import Path
from pydoc_data.topics import topics

import numpy as np
from huggingface_hub import hf_hub_download
from tokenizers import Tokenizer

from benchmarks import greedy, models

SMOLLM2 = "HuggingFaceTB/SmolLM2-135M-Instruct"
# Unlike SmolLM2 in every size, and in how many heads share a key.
RANDOM_LLAMA = {
    "hidden_size": 896,
    "intermediate_size": 4864,
    "num_hidden_layers": 21,
    "num_attention_heads": 14,
    "num_key_value_heads": 2,
    "vocab_size": 50304,
    "tie_word_embeddings": True,
}
TITLES = {
    "smollm2": "SmolLM2-135M",
    "llama": f"Llama, 358M {models.UNTRAINED}{models.HELD_OUT}",
}


@dataclass(frozen=True)
class Width:
    """One of nnjit's types of weights, as llama.cpp has it."""

    peer: str
    bits: float
    """For each weight, with its share of a float16 scale for a block of 32."""


WIDTHS = {"int4": Width("Q4_0", 4.5), "int8": Width("Q8_0", 8.5), "float16": Width("F16", 16)}


def random_folder() -> Path:
    """Where exporting the random Llama leaves its weights, in Hugging Face's form."""
    return models.FOLDER / "llama"


def _member(name: str, member: str) -> Path:
    if name == "smollm2":
        return Path(hf_hub_download(SMOLLM2, member))
    models.path(name)
    return random_folder() / member


def config(name: str) -> dict:
    return json.loads(_member(name, "config.json").read_text("utf-8"))


def weights(name: str) -> Path:
    return _member(name, "model.safetensors")


def paragraphs() -> list[str]:
    """The running text of Python's language reference, without its code, grammar and lists."""
    blocks = (block.strip("\n") for name in sorted(topics) for block in topics[name].split("\n\n"))
    running = (block for block in blocks if re.fullmatch(r"[A-Z].*\n(\S.*\n)*\S.*\.", block))
    # Topics share passages, and one that came twice would be easy to predict.
    return list(dict.fromkeys(" ".join(block.split()) for block in running))


@functools.cache
def prose(count: int) -> np.ndarray:
    """The first tokens of the paragraphs, as SmolLM2 numbers them."""
    tokenizer = Tokenizer.from_file(hf_hub_download(SMOLLM2, "tokenizer.json"))
    return np.array(tokenizer.encode("\n\n".join(paragraphs())).ids[:count], np.int64)


def perplexity(model: greedy.Model, windows: np.ndarray) -> float:
    """exp(mean(−log p)), where p is what the model gives a token after those before it."""
    surprises = []
    for window in windows:
        model.reset()
        logits = model(window[None])[0, :-1]
        logits = logits - logits.max(-1, keepdims=True)
        totals = np.exp(logits).sum(-1, np.float64)
        surprises.append(np.log(totals) - logits[np.arange(len(logits)), window[1:]])
    return math.exp(np.mean(surprises))
