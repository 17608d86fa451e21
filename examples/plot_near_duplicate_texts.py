"""
Finding near-duplicate texts
============================

scikit-learn's docstrings describe the same parameters again and again, in slightly different
words. This example finds those paragraphs with :class:`~skprox.HypercubeLSHNeighbors`, and checks
the answer against a comparison of all pairs.
"""

# %%
# Texts as sets
# -------------
# We read the paragraphs from the installed package and drop duplicates. Each becomes the set of
# its character 5-grams, which a small edit changes only a little.

import re
from pathlib import Path
from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
import sklearn
from scipy import sparse
from sklearn.feature_extraction.text import CountVectorizer

from skprox import HypercubeLSHNeighbors

paragraphs = {
    " ".join(paragraph.split())
    for path in Path(sklearn.__file__).parent.rglob("*.py")
    if "tests" not in path.parts
    for docstring in re.findall(r'"""(.*?)"""', path.read_text(encoding="utf-8"), re.DOTALL)
    for paragraph in docstring.split("\n\n")
}
texts = sorted(text for text in paragraphs if 80 <= len(text) <= 400 and ">>>" not in text)
vectoriser = CountVectorizer(analyzer="char", ngram_range=(5, 5), binary=True, dtype=np.float32)
X = sparse.csr_array(vectoriser.fit_transform(texts))
print(f"{X.shape[0]:,} paragraphs, {X.shape[1]:,} distinct 5-grams")

# %%
# Search
# ------
# Two sets within Jaccard distance 0.3 share at least 70% of their union. Without queries,
# ``radius_neighbors`` searches around every fitted row, and leaves out the row itself.
#
# On so few rows ``fit`` picks exact search, and reports ``"brute"``. On a large corpus the same
# call takes hash tables, if they are cheaper.

RADIUS = 0.3
model = HypercubeLSHNeighbors(metric="jaccard", radius=RADIUS, random_state=0)
model.fit(X).radius_neighbors(X[:10])  # The first use compiles, which we do not time.

start = perf_counter()
distances, ids = model.fit(X).radius_neighbors(sort_results=True)
seconds = perf_counter() - start
found = {(i, j) for i, near in enumerate(ids) for j in near.tolist()}

# %%
# The exact baseline
# ------------------
# A sparse product counts the 5-grams that each pair shares.

start = perf_counter()
sizes, columns, true_pairs = X.sum(axis=1).astype(np.float64), X.T.tocsr(), set()
for first in range(0, len(texts), 100):
    shared = (X[first : first + 100] @ columns).toarray()
    union = sizes[first : first + 100, None] + sizes - shared
    near = np.argwhere((union - shared) / union <= RADIUS).tolist()
    true_pairs |= {(first + i, j) for i, j in near if first + i != j}
exact_seconds = perf_counter() - start

print(f"sparse product: {len(true_pairs):,} ordered pairs in {exact_seconds:.2f} s")
print(f"skprox ({model.algorithm_}): {len(found):,} ordered pairs in {seconds:.2f} s")
print(f"recall {len(found & true_pairs) / len(true_pairs):.3f}, {len(found - true_pairs)} false")

# %%
# What was found
# --------------
# Three paragraphs, each with its nearest other.

repeated = [i for i, near in enumerate(ids) if len(near)]
for i in np.random.default_rng(0).choice(repeated, 3, replace=False):
    print(f"distance {distances[i][0]:.2f}\n  {texts[i]}\n  {texts[ids[i][0]]}\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
left.hist([distances[i][0] for i in repeated], bins=30)
left.set(xlabel="Jaccard distance to the nearest other paragraph", ylabel="Paragraphs")
right.bar(["Sparse product", "HypercubeLSHNeighbors"], [exact_seconds, seconds])
right.set(ylabel="Seconds to find all pairs")
plt.show()
