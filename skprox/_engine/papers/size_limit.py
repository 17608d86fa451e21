"""Refusing a paper's structure that would be too large, before much time has gone into it."""

from ..runtime.memory import TooLargeError
from ..runtime.memory_limits import memory_limit

_MEMORY_DIVISOR = 4  # building copies and sorts, so the structure itself may take only a quarter
_HEAD_START = 3  # parts' worth that may be spent early, as the first parts may happen to be large


class SizeLimit:
    """A limit on the memory or the work of a build, which raises ``TooLargeError`` when exceeded.

    Where a formula estimates the size, pass that to ``require``. Otherwise build ``n_parts`` parts
    in random order, with ``begin_part`` before each and ``spend`` for what it takes. The first few
    parts then predict the whole, so a hopeless build stops early.

    The error names ``what`` is built and the limit in its ``unit``, and advises ``way_out``.
    """

    def __init__(self, what: str, limit: float, unit: str, way_out: str, n_parts: int = 1) -> None:
        self.what = what
        self.limit = limit
        self.unit = unit
        self.way_out = way_out
        self.n_parts = n_parts
        self.n_begun = 0
        self.spent = 0.0

    @classmethod
    def of_memory(cls, what: str, way_out: str, n_parts: int = 1) -> "SizeLimit":
        """A limit in bytes, of a quarter of the memory."""
        limit = memory_limit() / _MEMORY_DIVISOR
        return cls(what, limit, "bytes (a quarter of the memory)", way_out, n_parts)

    def require(self, estimate: float) -> None:
        """Raise if this estimate of the whole exceeds the limit, or is NaN."""
        if not estimate <= self.limit:
            raise self._refusal(f"about {estimate:.2g}")

    def begin_part(self) -> None:
        """Release one more part's share of the limit."""
        self.n_begun += 1

    @property
    def remaining(self) -> float:
        """What the parts begun so far may still spend."""
        released_share = min((self.n_begun + _HEAD_START) / self.n_parts, 1)
        return self.limit * released_share - self.spent

    def spend(self, amount: float) -> None:
        """Count this amount, or raise if at that rate the whole would exceed the limit."""
        if not amount <= self.remaining:
            per_part = (self.spent + amount) / max(self.n_begun, 1)
            raise self._refusal(f"{per_part * self.n_parts:.2g} or more")
        self.spent += amount

    def _refusal(self, need: str) -> TooLargeError:
        return TooLargeError(
            f"{self.what} would need {need}, above the limit of {self.limit:.2g} {self.unit}. "
            f"{self.way_out}, or use algorithm='auto'."
        )
