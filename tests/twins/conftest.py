"""Blocks so small that a few hundred rows cross every kind of boundary."""

import sys

import pytest

from skprox._engine.core import duplicates
from skprox._engine.exact import brute
from skprox._engine.runtime import threads
from skprox._engine.subsets import quantized
from skprox._engine.subsets.exact import Subsets
from skprox.lines import _tree
from skprox.nets import _farthest_first

LARGEST_BLOCK = 101  # rows; a prime, so that it lines up with no tile and no group
LARGEST_CHUNK = 5  # queries; one more than a scan takes at once


@pytest.fixture
def small_blocks(monkeypatch):
    chunks, split = threads.chunks, threads.Workers.split

    def small_chunks(count, size):
        return chunks(count, min(size, LARGEST_BLOCK))

    def small_split(self, count, largest, smallest=32):
        # Rows to be fitted are split too, and as many chunks of those would be slow.
        return split(self, count, min(largest, max(LARGEST_CHUNK, count // 2 + 1)), smallest=1)

    for name, module in list(sys.modules.items()):
        if name.startswith("skprox.") and getattr(module, "chunks", None) is chunks:
            monkeypatch.setattr(module, "chunks", small_chunks)
    monkeypatch.setattr(threads.Workers, "split", small_split)
    for module, name, value in [
        (brute, "_MAX_PENDING", 20),
        (duplicates, "_FEWEST_ROWS", 9),
        (duplicates, "_CROWDED", 0),
        (Subsets, "most_joined", 80),
        (quantized.QuantizedSubsets, "most_joined", 80),
        (quantized, "_FEWEST_IN_LISTS", 128),
        (quantized, "_PAIRS_WORTH_LISTS", 0),
        (_farthest_first, "_N_LEADERS", 23),
        (_farthest_first, "_N_REFRESHED", 41),
        (_tree, "_LARGEST_LEAF", 5),
        (_tree, "_LEVELS_IN_CACHE", 2),
    ]:
        monkeypatch.setattr(module, name, value)
