"""Batches of sentences of random size and length. As a command, runs MiniLM on them once."""

import numpy as np

import nnjit
from benchmarks import models

COUNT, SIZES, LENGTHS = 200, range(1, 9), range(4, 257)


def batch(size: int, length: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Each sentence but the first is padded, as a tokeniser would."""
    lengths = [length, *random.integers(1, length + 1, size - 1)]
    mask = (np.arange(length) < np.array(lengths)[:, None]).astype(np.int64)
    ids = random.integers(1000, 30000, (size, length)) * mask
    return {"input_ids": ids, "attention_mask": mask, "token_type_ids": np.zeros_like(ids)}


def batches() -> list[dict[str, np.ndarray]]:
    random = np.random.default_rng(0)
    return [batch(random.choice(SIZES), random.choice(LENGTHS), random) for _ in range(COUNT)]


if __name__ == "__main__":
    model = nnjit.jit(models.path("minilm"))
    for inputs in batches():
        model.run(inputs)
