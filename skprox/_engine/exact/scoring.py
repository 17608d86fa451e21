"""Which scores a scan of a space tries, for each kind of ``Bounds`` that a metric may declare."""

from collections.abc import Iterator

from ..core.space import Space
from ..metrics.definition import Bounds
from ..storage.rows import Rows
from .bounds import ChordBounds, PairwiseBounds, ProductBounds
from .inner_products import InnerProductBounds
from .missing import MissingValueBounds

_IN_ONE_PRECISION: dict[Bounds, type[PairwiseBounds]] = {
    Bounds.DISTANCES: PairwiseBounds,
    Bounds.CHORDS: ChordBounds,
    Bounds.SHARED_COLUMNS: MissingValueBounds,
}


def bounds_to_try(space: Space, queries: Rows) -> Iterator[PairwiseBounds]:
    """Yield the scores to try, the quickest first. The last is never too coarse."""
    kind = space.metric.definition.bounds
    if kind in _IN_ONE_PRECISION:
        yield _IN_ONE_PRECISION[kind](space, queries)
        return
    bounds_type = InnerProductBounds if space.metric.is_product else ProductBounds
    yield bounds_type(space, queries, precise=False)
    yield bounds_type(space, queries, precise=True)
