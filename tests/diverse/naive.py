"""Slow twins of the diverse queries, on tables of distances."""

import itertools

import numpy as np


def picks(row, between, radius, k, n_candidates=None, fill=False, diversity=1.0):
    """Pick by marginal relevance from one query's ball. Rows at infinity are not allowed."""
    order = [i for i in np.argsort(row, kind="stable") if np.isfinite(row[i])]
    ball = [i for i in order[:n_candidates] if row[i] <= radius]
    chosen, others = ball[:1], sorted(ball[1:])
    while others and len(chosen) < k:
        gaps = between[np.ix_(chosen, others)].min(axis=0)
        if diversity == 1 and gaps.max() == 0:
            break
        merits = diversity * gaps - (1 - diversity) * row[others]
        chosen.append(others.pop(merits.argmax()))
    return (chosen + [i for i in order if i not in chosen])[:k] if fill else chosen


def diversity(between, ids):
    return min((between[pair] for pair in itertools.combinations(ids, 2)), default=0.0)


def best_diversity(between, ball, k):
    return max(diversity(between, ids) for ids in itertools.combinations(ball, k))
