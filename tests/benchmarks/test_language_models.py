"""What the language models' benchmarks compute and convert."""

import gguf
import numpy as np
import pytest
from safetensors.numpy import save_file

from benchmarks import gguf_file, language_models

CONFIG = {
    "num_hidden_layers": 1,
    "hidden_size": 8,
    "intermediate_size": 16,
    "num_attention_heads": 2,
    "num_key_value_heads": 1,
    "vocab_size": 10,
    "max_position_embeddings": 32,
    "rms_norm_eps": 1e-5,
    "rope_theta": 1e4,
}


def test_only_the_rotated_rows_are_interleaved_and_head_by_head(tmp_path):
    rows = np.arange(8, dtype=np.float32)[:, None].repeat(8, 1)
    given = {"q": rows, "k": rows[:4], "v": rows[:4]}
    weights = {f"model.layers.0.self_attn.{name}_proj.weight": x for name, x in given.items()}
    save_file(weights, tmp_path / "m.safetensors")
    gguf_file.write(CONFIG, tmp_path / "m.safetensors", tmp_path / "m.gguf")
    assert {
        x.name: x.data[:, 0].tolist() for x in gguf.GGUFReader(tmp_path / "m.gguf").tensors
    } == {
        "blk.0.attn_q.weight": [0, 2, 1, 3, 4, 6, 5, 7],
        "blk.0.attn_k.weight": [0, 2, 1, 3],
        "blk.0.attn_v.weight": [0, 1, 2, 3],
    }


class Counter:
    """Gives the number after each token a half, and the other four an eighth each."""

    def reset(self):
        pass

    def __call__(self, tokens):
        return 1000 + np.log(1 + 3 * np.eye(5)[(tokens + 1) % 5])


@pytest.mark.parametrize(
    ("windows", "expected"), [([[0, 1, 2]], 2), ([[0, 0, 0]], 8), ([[3, 4, 0], [2, 1, 0]], 4)]
)
def test_perplexity_scores_each_token_by_the_logits_before_it(windows, expected):
    assert language_models.perplexity(Counter(), np.array(windows)) == pytest.approx(expected)


def test_there_is_prose_enough_and_none_of_it_twice():
    paragraphs = language_models.paragraphs()
    assert len(set(paragraphs)) == len(paragraphs)
    assert len(" ".join(paragraphs).split()) > 5000
