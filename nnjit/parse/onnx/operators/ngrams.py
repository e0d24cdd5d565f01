"""Counts of n-grams, in rows of tokens that are numbers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

import numpy as np
from onnx import TensorProto

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import concat, minimum, part, take
from nnjit.ir.graph.primitives import Scatter
from nnjit.ir.graph.types import F32, I32, I64, Array, require
from nnjit.ir.sizes import maximum, most
from nnjit.parse.onnx.operators.search import position_in, table
from nnjit.parse.onnx.registry import Floats, Ints, Site, operator


def _matches(x: Value, grams: Array, columns: Array, spare: int, skips: int) -> Iterator[Value]:
    """For each skip, the column of the n-gram that starts at each token; `spare` if there is none.

    Each distinct prefix has a number, so that a prefix and one more token are again one integer.
    """
    length, words = grams.shape[1], np.unique(grams)
    tokens, radix = position_in(words, x.cast(I64), "words").cast(I64), len(words) + 1
    prefixes, levels = np.zeros(len(grams), I64), []
    for word in np.searchsorted(words, grams).T:
        keys, prefixes = np.unique(prefixes * radix + word, return_inverse=True)
        levels.append(keys)
    homes = np.full(len(levels[-1]) + 1, spare, I32)
    homes[prefixes] = columns
    for step in range(1, 2 if length == 1 else min(skips + 2, most(x.shape[1]))):
        if most(starts := maximum(x.shape[1] - (length - 1) * step, 0)):
            found = tokens.like(0)
            for at, keys in enumerate(levels):
                joined = found * radix + part(tokens, 1, at * step, starts)
                found = position_in(keys, joined, "prefixes").cast(I64)
            yield take(table(x.builder, "columns", homes), found, 0)


@operator("TfIdfVectorizer")
def tf_idf_vectorizer(
    x: Value,
    *,
    min_gram_length: int,
    max_gram_length: int,
    max_skip_count: int,
    mode: Literal["TF", "IDF", "TFIDF"],
    ngram_counts: Ints,
    ngram_indexes: Ints,
    pool_int64s: Ints = (),
    weights: Floats = (),
    site: Site,
) -> Value:
    require(x.rank in (1, 2), f"expected one row of tokens or several, found {x.type}")
    require(min(ngram_indexes) >= 0, "`ngram_indexes` has a negative entry")
    rows, width, first = x.with_rank(2), max(ngram_indexes) + 1, 0
    site.builder.spend_on_table(width, "the list of n-grams")
    found: list[Value] = []
    for length, pool in enumerate(np.split(np.array(pool_int64s, I64), ngram_counts)[1:], 1):
        grams = pool.reshape(-1, length)
        columns = np.array(ngram_indexes[first : first + len(grams)])
        first += len(grams)
        if len(grams) and min_gram_length <= length <= max_gram_length:
            found += _matches(rows, grams, columns, width, max_skip_count)
    require(first == len(ngram_indexes), f"the pool has {first} n-grams, not one for each index")

    counts = site.builder.literal(0, site.element_type(TensorProto.FLOAT)).broadcast(
        [rows.shape[0], width + 1]
    )
    if found:
        places = concat(found, 1)
        ones = counts.like(1).broadcast(places.shape)
        counts = site.builder.add(Scatter(1, "add"), counts, places, ones)
    y = counts.slice(1, 0, width).reshape((*x.shape[:-1], width))
    y = minimum(y, 1) if mode == "IDF" else y
    if mode == "TF" or not weights:
        return y
    factors = np.zeros(width, F32)
    factors[list(ngram_indexes)] = weights
    return y * table(site.builder, "weights", factors).cast(y.dtype)
