"""The IVF index: its parts, and adding and removing rows. ``search`` queries it."""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.results import KEY_SHIFT
from ..core.space import Space
from ..runtime.threads import Workers
from ..storage.records import MERGED, Record, SavedAs
from .encoder import Encoder, NewRows
from .lists import Assignments, InvertedLists, ListWriter, Vectors
from .quantizer import CoarseQuantizer

N_DUPLICATES = 2  # rows with a query's fingerprint that always join its candidates


@dataclasses.dataclass
class IndexCache:
    """What queries have worked out about an index. It changes no answer."""

    searches: dict[Any, Any] = dataclasses.field(default_factory=dict)  # those of ``fused``
    crowds: list[NDArray[np.int64]] | None = None  # the ids of each large group of equal rows
    label_lists: Any = None  # the ``LabelLists`` of the labels that were last filtered by


class IVFIndex(Record):
    """Rows as byte codes in inverted lists. It holds neither the rows nor a calibration.

    Like every record it never changes: ``add`` and ``restricted`` return a new index.
    """

    encoder: Encoder
    quantizer: CoarseQuantizer
    lists: InvertedLists
    n_assignments: int  # the most lists that one row is in
    # ``fingerprint << 32 | id`` of each row, sorted. A fingerprint is a hash of the row, by which
    # a query finds its own copy even if that lies in no list that it probes.
    fingerprints: NDArray[np.uint64]

    saved_as = SavedAs(
        encoder=MERGED,
        quantizer="atlas",
        lists="cells",
        n_assignments="n_copies",
        fingerprints="twins",
    )

    @classmethod
    def empty(cls, encoder: Encoder, quantizer: CoarseQuantizer, centroids: Vectors) -> "IVFIndex":
        """A trained index that holds no rows yet."""
        return cls.around(encoder, quantizer, encoder.lists_type.empty(centroids))

    @classmethod
    def around(
        cls, encoder: Encoder, quantizer: CoarseQuantizer, lists: InvertedLists
    ) -> "IVFIndex":
        """An index of lists that hold no row twice. It knows no fingerprints of their rows."""
        return cls(encoder, quantizer, lists, n_assignments=1, fingerprints=np.zeros(0, np.uint64))

    @property
    def n_lists(self) -> int:
        return len(self.lists)

    @property
    def holds_points(self) -> bool:
        """Whether its lists have one code for each row, and are ranked by their centroids."""
        return type(self.lists) is InvertedLists and self.quantizer.by_centroids is not None

    @functools.cached_property
    def cache(self) -> IndexCache:
        return IndexCache()

    def assign(self, new: NewRows, n_assignments: int, workers: Workers) -> Assignments:
        """The lists that each new row belongs in."""
        centroids = self.lists.centroids
        return self.encoder.assign(new, self.quantizer, centroids, n_assignments, workers)

    def add(
        self, new: NewRows, workers: Workers, assignments: Assignments | None = None
    ) -> "IVFIndex":
        """With more rows, which are read in chunks. By default they are assigned as the others."""
        if assignments is None:
            assignments = self.assign(new, self.n_assignments, workers)
        # Moving the lists to make room needs their memory twice over, for a moment.
        leaves_room = new.space.rows.is_short_of_memory
        writer = ListWriter(self.lists, assignments, new.first, leaves_room)
        parts = self.encoder.projection.row_chunks(new.n_rows, workers)
        hashes = workers.map(lambda part: self.encoder.encode(new, part, writer), parts, "encoding")
        ids = np.arange(new.first, len(new.space), dtype=np.uint64)
        fingerprints = np.sort(np.concatenate(hashes, dtype=np.uint64) << KEY_SHIFT | ids)
        if len(self.fingerprints):
            places = np.searchsorted(self.fingerprints, fingerprints)
            fingerprints = np.insert(self.fingerprints, places, fingerprints)
        return self.replace(
            lists=writer.finish(), n_assignments=assignments.shape[1], fingerprints=fingerprints
        )

    def restricted(self, allowed: NDArray[np.bool_]) -> "IVFIndex":
        """With all other rows hidden from every search. It takes time linear in the rows."""
        is_allowed = allowed[self.fingerprints.astype(np.uint32)]
        return self.replace(
            lists=self.lists.restricted(allowed), fingerprints=self.fingerprints[is_allowed]
        )

    def showing(self, space: Space, workers: Workers) -> "IVFIndex":
        """With just the rows that are alive in this space, even if they are hidden now.

        Hiding a slot overwrites its two squares. So its row is encoded anew, in the same list.
        """
        shown = np.ones(len(space), bool) if space.alive is None else space.alive
        lists = self.lists
        labels, slots = lists.used_slots()
        is_lost = np.isinf(lists.squares[slots]) & shown[lists.ids[slots]]
        if not is_lost.any():
            return self.restricted(shown)
        lost_rows = NewRows(space.subset(lists.ids[slots[is_lost]].astype(np.int64)))
        empty = self.empty(self.encoder, self.quantizer, lists.centroids)
        anew = empty.add(lost_rows, workers, labels[is_lost, None]).lists
        return self.replace(lists=lists.with_squares_of(anew, slots[is_lost])).restricted(shown)

    def check_against(self, space: Space) -> None:
        """Raise if a loaded index does not belong to this space."""
        projection = self.encoder.projection
        projection.check_against(space)
        self.require(type(self.lists) is self.encoder.lists_type, "the lists hold other codes")
        self.lists.check_ids(projection.width, len(space))
        self.quantizer.check_against(self.lists, space.rows.shape[1])
        self.expect("fingerprints", np.uint64, space.n_alive)
        ids = self.fingerprints.view(np.uint32)[0 if np.little_endian else 1 :: 2]  # with no copy
        in_range = ids.max(initial=0) < max(len(space), 1)
        self.require(in_range, "fingerprints name rows that do not exist")
        self.require(self.n_assignments >= 1, "the number of assignments is impossible")
