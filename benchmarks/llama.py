"""llama.cpp through its C interface: its quantised files, and a model with a cache."""

import ctypes
import os
import sys
import tempfile
from pathlib import Path

import llama_cpp
import numpy as np

from benchmarks import gguf_file, language_models, models
from benchmarks.language_models import WIDTHS

CAPACITY = 512
_ERROR_LEVEL = 4


@llama_cpp.llama_log_callback
def _log(level: int, text: bytes, _: object) -> None:
    if level == _ERROR_LEVEL:
        print(text.decode(errors="replace"), end="", file=sys.stderr)


llama_cpp.llama_log_set(_log, None)
llama_cpp.llama_backend_init()


def path(name: str, weights_type: str) -> Path:
    """The model's GGUF file, which llama.cpp quantises once from the same weights as nnjit's."""
    kind = WIDTHS[weights_type].peer
    file = models.FOLDER / f"{name}-{kind}.gguf"
    if file.exists():
        return file
    settings = llama_cpp.llama_model_quantize_default_params()
    settings.ftype = getattr(llama_cpp, f"LLAMA_FTYPE_MOSTLY_{kind}")
    # By default it keeps the embedding wider than the rest.
    settings.pure = True
    models.FOLDER.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=models.FOLDER) as folder:
        wide, narrow = Path(folder, "wide.gguf"), Path(folder, "narrow.gguf")
        gguf_file.write(language_models.config(name), language_models.weights(name), wide)
        if llama_cpp.llama_model_quantize(bytes(wide), bytes(narrow), ctypes.byref(settings)):
            raise RuntimeError(f"llama.cpp could not write {file.name}")
        narrow.replace(file)
    return file


class Llama:
    """Called like nnjit's model. The logits are a view, which lasts until the next call."""

    def __init__(
        self,
        file: Path,
        threads: int,
        *,
        has_flash: bool = True,
        cache: str = "F16",
        keeps_all_logits: bool = False,
    ) -> None:
        defaults = llama_cpp.llama_model_default_params()
        self._model = llama_cpp.llama_model_load_from_file(os.fsencode(file), defaults)
        if not self._model:
            raise RuntimeError(f"llama.cpp could not read {file}")
        settings = llama_cpp.llama_context_default_params()
        settings.n_ctx = settings.n_batch = settings.n_ubatch = CAPACITY
        settings.n_threads = settings.n_threads_batch = threads
        settings.flash_attn_type, settings.no_perf = int(has_flash), True
        settings.type_k = settings.type_v = getattr(llama_cpp, f"GGML_TYPE_{cache}")
        self._context = llama_cpp.llama_init_from_model(self._model, settings)
        self._words = llama_cpp.llama_vocab_n_tokens(llama_cpp.llama_model_get_vocab(self._model))
        self.weight_bytes = llama_cpp.llama_model_size(self._model)

        # A batch that gives no positions follows the cache, and one that marks no tokens has the
        # logits of its last.
        tokens = (llama_cpp.llama_token * CAPACITY)()
        self._tokens = np.ctypeslib.as_array(tokens)
        self._batch = llama_cpp.llama_batch_get_one(tokens, CAPACITY)
        self._keeps_all_logits = keeps_all_logits
        if keeps_all_logits:
            self._batch.logits = (ctypes.c_int8 * CAPACITY)(*[1] * CAPACITY)

    def reset(self) -> None:
        llama_cpp.llama_memory_clear(llama_cpp.llama_get_memory(self._context), False)

    def __call__(self, tokens: np.ndarray) -> np.ndarray:
        self._tokens[: tokens.size], self._batch.n_tokens = tokens[0], tokens.size
        if status := llama_cpp.llama_decode(self._context, self._batch):
            raise RuntimeError(f"llama_decode returned status {status}")
        rows = tokens.size if self._keeps_all_logits else 1
        logits = llama_cpp.llama_get_logits(self._context)
        return np.ctypeslib.as_array(logits, (1, rows, self._words))

    def close(self) -> None:
        llama_cpp.llama_free(self._context)
        llama_cpp.llama_model_free(self._model)
