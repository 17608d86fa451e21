"""Sizing the first look, by which a query is graded. ``kernels.difficulty`` rates what it sees."""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels.selection import MOST_ORDERED
from ..calibration.schedule import Look
from ..projection.projection import finite_discarded
from ..storage.rows import Rows
from .index import IVFIndex
from .kernels.difficulty import DISCARDED_WEIGHT, LEAST_DISCARDED
from .search import Search

# A look ranks the lists that most queries go on to probe, so that few are routed again. With fewer,
# the rise of their scores would not show that a query lies between clusters.
_USUALLY_ROUTED = 32
_ROUTED_PER_ROOT = 0.6  # times the root of the lists, if that is more
_LISTS_PER_ROUTED = 4  # at the least
_FEWEST_ROUTED = 8

_SCANNED_PER_RANK = 2  # rows, on average
# Without centroids the first list is a poor guess, so one in so many ranked ones is scanned.
_ROUTED_PER_UNSCORED_PROBE = 4
_PRODUCT_PROBES = 4  # at the least: the first lists hold the longest rows, whichever way they point
_KEPT_PER_RANK = 2  # which is as many candidates as most queries need
_FEWEST_KEPT = 8

_USUAL_REMOTENESS = 0.97  # a quantile
_MOST_REMOTENESS_WEIGHT = 3.0
_PRODUCT_REMOTENESS_WEIGHT = 1.0


class Remoteness(NamedTuple):
    """The last two fields of a ``Look``."""

    usual: float = math.inf
    weight: float = 0.0


def usual_remoteness(index: IVFIndex, queries: Rows) -> Remoteness:
    """How far from their nearest centroid these queries lie, and how much to make of any excess."""
    if index.quantizer.by_centroids is None:
        return Remoteness()
    search = Search.project(index, queries)
    if index.encoder.scores_products:  # a query is then remote from the axes of the projection
        lost = finite_discarded(search.projected.discarded)
        usual = float(np.quantile(lost, _USUAL_REMOTENESS)) + LEAST_DISCARDED
        return Remoteness(usual, _PRODUCT_REMOTENESS_WEIGHT)
    discarded = DISCARDED_WEIGHT * search.projected.discarded.astype(np.float64)
    squares = search.survey(1).scores[:, 0] + discarded
    median, usual = np.quantile(squares, [0.5, _USUAL_REMOTENESS], method="higher").tolist()
    if not 0 < median < usual < math.inf:
        return Remoteness()
    # The more alike the rows are in this, the more it says that a query differs.
    return Remoteness(usual, weight=min(1 / math.log(usual / median), _MOST_REMOTENESS_WEIGHT))


def first_look(index: IVFIndex, n_rows: int, remoteness: Remoteness, depth: int) -> Look:
    """The look by which queries for up to ``depth`` neighbours are graded."""
    n_lists = index.n_lists
    wanted = max(round(_ROUTED_PER_ROOT * math.sqrt(n_lists)), _USUALLY_ROUTED)
    among_few = max(n_lists // _LISTS_PER_ROUTED, _FEWEST_ROUTED)
    n_routed = min(wanted, among_few, MOST_ORDERED, n_lists)
    rank = min(depth, MOST_ORDERED // _KEPT_PER_RANK)
    n_probes = math.ceil(_SCANNED_PER_RANK * rank * n_lists / n_rows)
    if index.quantizer.by_centroids is None:
        n_probes = max(n_probes, n_routed // _ROUTED_PER_UNSCORED_PROBE)
    by_product = index.encoder.scores_products
    if by_product:
        n_probes = max(n_probes, _PRODUCT_PROBES)
    n_kept = max(_KEPT_PER_RANK * rank, _FEWEST_KEPT)
    return Look(n_routed, min(n_probes, n_routed), rank, n_kept, *remoteness, by_product)
