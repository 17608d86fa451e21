"""For modules that do not yet import these from ``choice`` and ``postings``."""

from .choice import exhaustive_backend
from .postings import PostingLists

__all__ = ["PostingLists", "exhaustive_backend"]
