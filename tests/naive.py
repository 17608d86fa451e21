"""Slow NumPy twins of the searches. They share no code with the package."""

import numpy as np


def distances(queries, X, metric="euclidean", p=2, w=1.0, **params):
    """Return every distance as float64, with shape (n_queries, n_samples)."""
    X = np.asarray(X, dtype=np.float64)
    queries = np.asarray(queries, dtype=np.float64)
    return np.array([_distances_from(query, X, metric, p, w, **params) for query in queries])


def _distances_from(query, X, metric, p, w, **params):
    gaps = np.abs(X - query)
    if metric in ("euclidean", "l2"):
        return np.sqrt((gaps**2).sum(axis=1))
    if metric == "sqeuclidean":
        return (gaps**2).sum(axis=1)
    if metric in ("manhattan", "cityblock", "l1"):
        return gaps.sum(axis=1)
    if metric in ("chebyshev", "infinity") or (metric == "minkowski" and p == np.inf):
        return (gaps * (w > 0)).max(axis=1)
    if metric in ("minkowski", "p"):
        return (w * gaps**p).sum(axis=1) ** (1 / p)
    if metric == "inner_product":
        return 0.0 - (X * query).sum(axis=1)
    if metric == "cosine":
        return _cosine(query, X)
    if metric == "correlation":
        return _cosine(query - query.mean(), X - X.mean(axis=1, keepdims=True))
    if metric == "hamming":
        return (gaps != 0).mean(axis=1)
    if metric == "canberra":
        return (w * _ratio(gaps, np.abs(X) + np.abs(query))).sum(axis=1)
    if metric == "braycurtis":
        return _ratio(gaps.sum(axis=1), np.abs(X + query).sum(axis=1))
    if metric == "seuclidean":
        return np.sqrt((gaps**2 / params["V"]).sum(axis=1))
    if metric == "mahalanobis":
        inverse = params["VI"] if "VI" in params else np.linalg.inv(params["V"])
        return np.sqrt(np.maximum(((X - query) @ inverse * (X - query)).sum(axis=1), 0))
    if metric == "haversine":
        north, east = np.sin(gaps.T / 2) ** 2
        return 2 * np.arcsin(
            np.sqrt((north + np.cos(X[:, 0]) * np.cos(query[0]) * east).clip(0, 1))
        )
    if metric == "nan_euclidean":
        return _without_missing(query, X, **params)
    return _between_sets(query != 0, X != 0, metric)


def _ratio(above, below):
    """0 / 0 is 0."""
    return above / np.where(below == 0, 1, below)


def _cosine(query, X):
    """A zero row is at distance 1 from every row."""
    lengths = np.sqrt((X**2).sum(axis=1) * (query**2).sum())
    cosines = _ratio((X * query).sum(axis=1), lengths)
    # 1 - cos cancels at small angles, and sin^2 / (1 + cos) does not.
    small = cosines > 1 - 1e-8
    across = X[small] - np.outer(_ratio(X[small] @ query, query @ query), query)
    result = np.clip(1 - cosines, 0, 2)
    result[small] = (across**2).sum(axis=1) / (X[small] ** 2).sum(axis=1) / (1 + cosines[small])
    return np.where(result < 1e-28, 0, result)


def _without_missing(query, X, missing_values=np.nan, squared=False):
    shared = ~np.isnan(X - query) & (missing_values != X) & (query != missing_values)
    squares = _ratio((np.where(shared, X - query, 0) ** 2).sum(axis=1), shared.mean(axis=1))
    return np.where(shared.any(axis=1), squares if squared else np.sqrt(squares), np.inf)


def _between_sets(query, X, metric):
    both, ours, theirs = ((a & b).sum(axis=1) for a, b in [(query, X), (query, ~X), (~query, X)])
    either, width = ours + theirs, len(query)
    neither = width - both - either
    return _ratio(
        *{
            "jaccard": (either, both + either),
            "dice": (either, 2 * both + either),
            "rogerstanimoto": (2 * either, width + either),
            "russellrao": (width - both, width),
            "sokalmichener": (2 * either, width + either),
            "sokalsneath": (2 * either, both + 2 * either),
            "yule": (2 * ours * theirs, both * neither + ours * theirs),
        }[metric]
    )


def closest_points(query, anchors, directions, extent):
    """Return the point of each line that is nearest to one query."""
    anchors, directions = np.float64(anchors), np.float64(directions)
    squares = (directions**2).sum(axis=1)
    along = ((query - anchors) * directions).sum(axis=1) / np.where(squares > 0, squares, 1)
    low, high = {"line": (-np.inf, np.inf), "ray": (0, np.inf), "segment": (0, 1)}[extent]
    return anchors + np.clip(along, low, high)[:, None] * directions


def line_distances(queries, anchors, directions, extent="line"):
    """Return every distance from a point to a line, with shape (n_queries, n_lines)."""
    gaps = (q - closest_points(q, anchors, directions, extent) for q in np.float64(queries))
    return np.array([np.sqrt((gap**2).sum(axis=1)) for gap in gaps])


def kneighbors(D, k, mask=None):
    """Return (distances, ids) of the k smallest in each row of D; ties go to the lowest id."""
    kept = np.arange(D.shape[1]) if mask is None else np.flatnonzero(mask)
    ids = kept[np.argsort(D[:, kept], axis=1, kind="stable")[:, :k]]
    return np.take_along_axis(D, ids, axis=1), ids


def kneighbors_of_fitted(D, k, remaining=None):
    """Answer ``X=None`` for a square D: find k + 1, then drop the row itself or the first."""
    own_ids = np.arange(len(D)) if remaining is None else np.flatnonzero(remaining)
    _, found = kneighbors(D[own_ids], k + 1, remaining)
    ids = np.array(
        [row[row != i] if i in row else row[1:] for i, row in zip(own_ids, found, strict=True)]
    )
    return np.take_along_axis(D[own_ids], ids, axis=1), ids


def radius_neighbors(D, radius, mask=None, sort_results=False):
    """Return lists (distances, ids) within the radius, by ascending id or by distance."""
    inside = np.reshape(radius, (-1, 1)) >= D
    if mask is not None:
        inside &= mask
    ids = [np.flatnonzero(row) for row in inside]
    if sort_results:
        ids = [i[np.argsort(row[i], kind="stable")] for row, i in zip(D, ids, strict=True)]
    return [row[i] for row, i in zip(D, ids, strict=True)], ids


def greedy_net(D, radius):
    """Return the rows that have no earlier centre within the radius."""
    centres = [0]
    for row in range(1, len(D)):
        if D[row, centres].min() > radius:
            centres.append(row)
    return np.array(centres)


def farthest_first(X, count, init=(0,), **metric):
    """Return (indices, radii) of the farthest-first order; ties go to the lowest id."""
    picks, radii = list(init), [np.inf] * len(init)
    gaps = distances(X[picks], X, **metric).min(axis=0)
    while len(picks) < count:
        gaps[picks] = -np.inf
        picks.append(gaps.argmax())
        radii.append(gaps.max())
        gaps = np.minimum(gaps, distances(X[picks[-1:]], X, **metric)[0])
    return np.array(picks), np.array(radii)


def euclidean_rows(X):
    """Return a function from row ids to their distances to all rows, for X too long for a table."""
    X = np.asarray(X, dtype=np.float64)
    X = X - X.mean(axis=0)
    squares = (X**2).sum(axis=1)
    left = np.column_stack([-2 * X, squares, np.ones(len(X))])
    right = np.vstack([X.T, np.ones(len(X)), squares]).copy(order="C")
    return lambda ids: np.sqrt(np.maximum(left[ids] @ right, 0))


def nearest_other(rows_of, classes):
    """Return each row's distance to the nearest row of another class."""
    blocks = np.array_split(np.arange(len(classes)), len(classes) // 64 + 1)
    return np.concatenate(
        [np.where(classes[ids, None] == classes, np.inf, rows_of(ids)).min(1) for ids in blocks]
    )


def spanning_lengths(rows_of, n_samples):
    """Return the sorted edge lengths of a minimum spanning tree, by Prim's method."""
    gaps, joined, lengths, row = np.full(n_samples, np.inf), np.zeros(n_samples), [], 0
    for _ in range(n_samples - 1):
        joined[row] = np.inf
        gaps = np.minimum(gaps, rows_of(row)) + joined
        row = gaps.argmin()
        lengths.append(gaps[row])
    return np.sort(lengths)


def warped(first, second, p=2, window=None):
    """Return the least p-norm of the gaps over all traversals. p = inf is Fréchet distance."""
    first, second = (np.reshape(c, (len(c), -1)).astype(np.float64) for c in (first, second))
    n, m, gaps = len(first), len(second), distances(first, second).tolist()
    window = n + m if window is None else window
    totals = {(-1, -1): 0.0}
    for i in range(n):
        for j in range(m):
            if -window - max(0, n - m) <= j - i <= window + max(0, m - n):
                steps = (i - 1, j - 1), (i - 1, j), (i, j - 1)
                before = min(totals.get(step, np.inf) for step in steps)
                totals[i, j] = max(before, gaps[i][j]) if p == np.inf else before + gaps[i][j] ** p
    return totals[n - 1, m - 1] ** (1 if p == np.inf else 1 / p)


def curve_distances(queries, curves, p=2, window=None):
    return np.array([[warped(query, curve, p, window) for curve in curves] for query in queries])


def detours(point, normals, thresholds):
    """Return, for each leaf of a heap of hyperplanes, the distances to those its path crosses."""
    heights = normals.astype(np.float64) @ point - thresholds
    sums = [0.0]
    for node, height in enumerate(heights):
        sums += [sums[node] + max(height, 0), sums[node] + max(-height, 0)]
    return np.array(sums[len(heights) :])
