"""Writes a Llama from Hugging Face's form as a GGUF file in float32, with no tokenizer."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gguf
import ml_dtypes  # noqa: F401  Lets NumPy read bfloat16.
import numpy as np
from safetensors.numpy import load_file


def interleaved(weight: np.ndarray, heads: int) -> np.ndarray:
    """Hugging Face rotates a head's row i with row i + half; llama.cpp, row 2i with row 2i + 1."""
    halves = weight.reshape(heads, 2, -1, weight.shape[1])
    return halves.swapaxes(1, 2).reshape(weight.shape)


def write(config: Mapping[str, Any], weights: Path, file: Path) -> None:
    layers, width = config["num_hidden_layers"], config["hidden_size"]
    heads, key_heads = config["num_attention_heads"], config["num_key_value_heads"]
    writer = gguf.GGUFWriter(file, "llama")
    writer.add_tokenizer_model("none")
    writer.add_vocab_size(config["vocab_size"])
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_block_count(layers)
    writer.add_embedding_length(width)
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_head_count(heads)
    writer.add_head_count_kv(key_heads)
    writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
    writer.add_rope_dimension_count(width // heads)
    writer.add_rope_freq_base(config.get("rope_parameters", config)["rope_theta"])

    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, layers)
    rotated = {"q_proj": heads, "k_proj": key_heads}
    for name, weight in load_file(weights).items():
        if count := rotated.get(name.split(".")[-2]):
            weight = interleaved(weight, count)
        writer.add_tensor(names.get_name(name, [".weight"]), weight.astype(np.float32))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
