"""A sample of a graph's rows with their true neighbours, on which recall is planned and checked."""

import bisect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..calibration.confidence import lower_bound
from ..core.results import Neighbors
from .index import GraphIndex

# A larger sample costs exact searches, and a smaller one a wider margin of safety.
_SIZE_RANGE = 400, 1200
# Within that range, the size is this over the share of neighbours that the recall allows to miss.
_MISSING_ROWS = 8

# Work is planned with a wider margin than it is accepted with, so that it is rarely done twice.
_PLANNED_ERRORS = 2.7
_ACCEPTED_ERRORS = 2.1


class Sample(NamedTuple):
    """Some rows, and the ``k`` nearest others of each."""

    ids: NDArray[np.int64]
    truth: Neighbors

    @classmethod
    def of(cls, index: GraphIndex, ids: NDArray[np.int64], k: int) -> "Sample":
        return cls(ids, index.search(ids, k))

    @property
    def k(self) -> int:
        return self.truth.ids.shape[1]

    def are_near(self, distances: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Which of each row's distances are those of true neighbours. Ties count."""
        return distances <= self.truth.distances[:, -1:]

    def recalls(self, distances: NDArray[np.float64]) -> NDArray[np.float64]:
        """Each row's recall, given the distances of the rows that have been found for it."""
        return np.minimum(self.are_near(distances).sum(axis=1) / self.k, 1)

    def confirms(self, graph: Neighbors, recall: float) -> bool:
        """Whether these rows show that the rows they stand for have the recall in a graph."""
        return has_reached(self.recalls(graph.distances[self.ids]), recall)


def sample_size(recall: float) -> int:
    """How many rows to check a recall on."""
    return int(np.clip(_MISSING_ROWS / (1 - recall), *_SIZE_RANGE))


def planned_recall(recalls: NDArray[np.float64], weights: Any = 1) -> float:
    """The recall of all rows that may be planned on, given what is predicted for a sample."""
    return lower_bound(recalls, weights, _PLANNED_ERRORS)


def has_reached(recalls: NDArray[np.float64], target: float) -> bool:
    """Whether a sample's measured recalls show that all rows together reach the target."""
    return lower_bound(recalls, 1, _ACCEPTED_ERRORS) >= target


def least_step(steps: list[float], is_enough: Callable[[float], bool]) -> float:
    """The first of these ascending thresholds that is enough, or else the last."""
    return steps[bisect.bisect_left(steps, True, hi=len(steps) - 1, key=is_enough)]
