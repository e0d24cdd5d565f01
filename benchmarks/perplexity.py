"""What narrow weights cost a language model in its predictions, here and in llama.cpp."""

from collections.abc import Sequence
from contextlib import closing

from benchmarks import greedy, language_models, llama, models
from benchmarks.language_models import TITLES, WIDTHS, perplexity
from benchmarks.table import Table

NAME, WINDOWS, WINDOW, THREADS = "smollm2", 8, 512, 2


def measure(weights_types: Sequence[str]) -> Table:
    windows = language_models.prose(WINDOWS * WINDOW).reshape(WINDOWS, WINDOW)

    def in_nnjit(**options: str) -> float:
        return perplexity(greedy.compiled(models.path(NAME), THREADS, **options), windows)

    rows = [["float32", f"{in_nnjit():.2f}"]]
    for kind in weights_types:
        ours = in_nnjit(weights_type=kind)
        with closing(llama.Llama(llama.path(NAME, kind), THREADS, keeps_all_logits=True)) as peer:
            theirs = perplexity(peer, windows)
        figures = f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.3f}"
        rows.append([f"{kind} / {WIDTHS[kind].peer}", *figures])
    note = f"""{TITLES[NAME]} on {WINDOWS} windows of {WINDOW} tokens, each from an empty cache;
        lower is better. The text is the prose of Python's language reference, from
        `pydoc_data.topics`, so the figures vary with the version of Python."""
    columns = ["Weights", "nnjit", "llama.cpp", "Ratio"]
    return Table("Perplexity with narrow weights", note, columns, rows)
