"""The backend of the few rows that have been added to a large model, but not yet to its backend."""

from ..core.backend import Backend
from ..core.space import Space
from ..runtime.threads import Workers
from ..storage.records import SavedAs
from .brute import Brute
from .choice import exhaustive_backend

_MOST_SCANNED = 2048  # rows; more are worth posting lists, if they are sparse


class RecentRows(Brute):
    """A scan, which makes way for the quickest exact method once its rows are many."""

    saved_as = SavedAs("recent_rows")

    def extended(self, space: Space, first: int, workers: Workers) -> Backend:
        return self if len(space) <= _MOST_SCANNED else exhaustive_backend(space)
