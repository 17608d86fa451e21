"""The coarse quantizer: which inverted lists a row belongs in, and which a query should probe."""

import functools
import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..runtime import costs
from ..runtime.memory import frozen
from ..storage.records import Record, SavedAs
from ..storage.rows import Rows
from .kernels import residuals, steps
from .lists import Assignments, InvertedLists, Vectors
from .scanner import Counts, Probes, Selection
from .workspace import new_workspace

SPILL_CHOICES = 8  # nearest lists, among which a row's second one is chosen
SPILLED_SHARE = 0.85  # the other rows lie so deep in their lists that a copy would only be scanned
_LEAST_LOSS = 1e-60  # stands in for that of a row at its centroid
_SOAR_WEIGHT = 1.5  # the paper's lambda
_CENTROIDS_PER_PROBE = 3  # that the scanned groups should hold at the least, on average
_MIDDLE_SAMPLE = 64  # vectors


class CoarseQuantizer(Record):
    """Splits the space into the regions of the inverted lists.

    Its methods get each row twice: as the user gave it, and as a projected vector.
    """

    reads_rows: ClassVar[bool] = False  # if not, ``rows`` may be None

    def route(self, rows: Rows, vectors: Vectors, n_probes: int, in_order: bool = False) -> Probes:
        """The lists that each query should probe, and -1 where there are too few.

        The most promising comes first. The rest are sorted too only if ``in_order``.
        """
        raise NotImplementedError

    def assign(
        self, rows: Rows, vectors: Vectors, centroids: Vectors, n_assignments: int
    ) -> Assignments:
        """The lists that each row belongs in."""
        raise NotImplementedError

    def cost(self, n_probes: int) -> float:
        """The cost of routing one query, in the units of ``costs``."""
        raise NotImplementedError

    @property
    def by_centroids(self) -> "CentroidQuantizer | None":
        """The quantizer of centroids, if routing is nothing but that. A kernel can then do it."""
        return None

    @property
    def assigner(self) -> "CoarseQuantizer":
        """The quantizer whose regions the lists are: itself, unless it only routes for another."""
        return self

    def check_against(self, lists: InvertedLists, n_columns: int) -> None:
        """Raise if a loaded quantizer does not belong to these lists."""


class CentroidQuantizer(CoarseQuantizer):
    """Routes to the lists with the nearest centroids, which it scans as byte codes, like rows.

    Few centroids lie in a single list. Many are clustered into groups, of which a query scans the
    nearest: an IVF index of its own. That also keeps codes precise where clusters lie far apart.
    """

    grouped_centroids: InvertedLists  # the centroids as rows, with a list for each group
    groups: InvertedLists | None = None  # the groups' own centroids, in one list
    breadth: float = 1.0  # groups to scan for one probe; it grows with the root of the probes
    most_spill_loss: float = math.inf  # as ``spills`` gives it; a row with more is not spilled

    saved_as = SavedAs(
        "router",
        grouped_centroids="centres",
        groups="groups",
        breadth="breadth",
        most_spill_loss="most_spill_loss",
    )

    def n_groups(self, n_probes: Counts) -> Any:
        """How many groups are scanned to find so many lists."""
        group_counts = self._group_counts
        return group_counts[np.minimum(n_probes, len(group_counts) - 1)]

    @functools.cached_property
    def _group_counts(self) -> NDArray[np.int64]:
        """``n_groups`` for every number of probes."""
        n_lists = int(self.grouped_centroids.sizes.sum())
        n_groups = len(self.grouped_centroids)
        n_probes = np.arange(n_lists + 1)
        for_recall = self.breadth * np.sqrt(n_probes)
        to_fill_probes = _CENTROIDS_PER_PROBE * n_probes * n_groups / n_lists
        wanted = np.ceil(np.maximum(for_recall, to_fill_probes))
        return np.clip(wanted.astype(np.int64), 1, n_groups)

    def router(self, penalised: bool = True) -> steps.Router:
        """The view that the routing kernel takes.

        A list's penalty counts against it when queries are routed, as a wide list has few of its
        rows near its centroid. Rows are assigned without it.
        """
        centroids = self.grouped_centroids.penalised if penalised else self.grouped_centroids.plain
        groups = centroids if self.groups is None else self.groups.penalised
        return steps.Router(groups, centroids, self._group_counts)

    def scanned(self, vectors: Vectors, n_probes: Counts, penalised: bool = True) -> Selection:
        """The best lists of each vector."""
        router = self.router(penalised)
        n_lists = np.full(len(vectors), n_probes, np.int64)
        n_groups = self.n_groups(n_lists)
        n_kept = np.maximum(n_lists, n_groups)
        workspace = new_workspace(router.centroids, n_kept, int(n_groups.sum()))
        steps.route(router, frozen(vectors), n_lists, workspace)
        return Selection(workspace.shortlists)

    def __call__(
        self, vectors: Vectors, n_probes: int, penalised: bool = True, in_order: bool = False
    ) -> Probes:
        """The best lists of each vector, as ``route`` gives them."""
        return self.scanned(vectors, n_probes, penalised).best(in_order)

    def route(self, rows: Rows, vectors: Vectors, n_probes: int, in_order: bool = False) -> Probes:
        return self(vectors, n_probes, in_order=in_order)

    def assign(
        self, rows: Rows, vectors: Vectors, centroids: Vectors, n_assignments: int
    ) -> Assignments:
        """Each row's nearest list and, for two assignments, a spilled one or -1."""
        if n_assignments == 1:
            return self(vectors, 1, penalised=False)
        choices = self(vectors, SPILL_CHOICES, penalised=False)
        spilled, losses = spills(vectors, centroids, choices)
        spilled[losses > self.most_spill_loss] = -1
        return np.column_stack([choices[:, 0], spilled])

    def spilling_most(self, vectors: Vectors, centroids: Vectors) -> "CentroidQuantizer":
        """A quantizer that spills ``SPILLED_SHARE`` of rows like these: those that gain most."""
        _, losses = spills(vectors, centroids, self(vectors, SPILL_CHOICES, penalised=False))
        limit = np.quantile(losses, SPILLED_SHARE, method="higher")
        return self.replace(most_spill_loss=float(limit))

    def cost(self, n_probes: int) -> float:
        n_groups = len(self.grouped_centroids)
        n_probed_groups = self.n_groups(n_probes)
        n_scanned = n_groups + self.grouped_centroids.sizes.sum() * n_probed_groups / n_groups
        return float(costs.scan(n_probed_groups, n_scanned, self.grouped_centroids.width))

    @property
    def by_centroids(self) -> "CentroidQuantizer":
        return self

    def check_against(self, lists: InvertedLists, n_columns: int) -> None:
        self.grouped_centroids.check_ids(lists.width, len(lists))
        if self.groups is not None:
            self.groups.check_ids(lists.width, len(self.grouped_centroids))
        n_groups = len(self.grouped_centroids)
        one_list = self.grouped_centroids if self.groups is None else self.groups
        self.require(len(one_list) == 1 and n_groups <= len(lists), "the groups are impossible")


class RoutedByCentroids(CoarseQuantizer):
    """Queries probe the lists with the nearest centroids, however rows are assigned to them."""

    centroid_quantizer: CentroidQuantizer

    saved_as = SavedAs(centroid_quantizer="router")

    @property
    def by_centroids(self) -> CentroidQuantizer:
        return self.centroid_quantizer

    def route(self, rows: Rows, vectors: Vectors, n_probes: int, in_order: bool = False) -> Probes:
        return self.centroid_quantizer.route(rows, vectors, n_probes, in_order)

    def cost(self, n_probes: int) -> float:
        return self.centroid_quantizer.cost(n_probes)

    def check_against(self, lists: InvertedLists, n_columns: int) -> None:
        self.centroid_quantizer.check_against(lists, n_columns)


class SingleList(CoarseQuantizer):
    """No partition: every query scans the only list, as in a flat index."""

    def route(self, rows: Rows, vectors: Vectors, n_probes: int, in_order: bool = False) -> Probes:
        return np.zeros((len(vectors), 1), np.int32)


def spills(
    vectors: Vectors, centroids: Vectors, choices: Assignments
) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
    """The best of each row's further choices, given that the first is its primary list.

    A query misses a row's primary list when it lies along the row's residual. So the row is
    spilled to a near list in which its residual is close to orthogonal to that (SOAR; Sun and
    others, 2023). A row whose further choices are all -1 gets -1.

    Also returns the loss in that list, as a multiple of the loss in the primary one.
    """
    losses = assignment_losses(vectors, centroids, choices, _SOAR_WEIGHT)
    best = np.arange(len(vectors)), 1 + losses[:, 1:].argmin(axis=1)
    return choices[best], losses[best] / (losses[:, 0].astype(np.float64) + _LEAST_LOSS)


def assignment_losses(
    vectors: Vectors, centroids: Vectors, labels: NDArray[Any], soar_weight: float = 0
) -> NDArray[np.float32]:
    """The squared residual of each vector ``i`` in each list ``labels[i, j]``, or inf for -1.

    To it is added ``soar_weight`` times the square of its part along the first residual.
    """
    out = np.empty(labels.shape, np.float32)
    labels = frozen(labels.astype(np.int32, copy=False))
    residuals.assignment_losses(
        frozen(vectors), frozen(centroids), labels, np.float32(soar_weight), out
    )
    return out


def flat_list(vectors: Vectors, penalties: Any = 0) -> InvertedLists:
    """All vectors in a single list."""
    labels = np.zeros(len(vectors), np.int32)
    return InvertedLists.of(vectors, trimmed_mean(vectors), labels, penalties)


def trimmed_mean(vectors: Vectors) -> Vectors:
    """One vector amid these, which outliers do not move."""
    sample = np.sort(vectors[:: len(vectors) // _MIDDLE_SAMPLE + 1], axis=0)
    n_trimmed = len(sample) // 4
    return sample[n_trimmed : len(sample) - n_trimmed].mean(axis=0, keepdims=True)
