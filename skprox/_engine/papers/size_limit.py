"""Refusing a paper's structure that would be too large, before much time has gone into it."""

from ..runtime.memory import TooLargeError
from ..runtime.memory_limits import memory_limit

_MEMORY_SHARE = 4  # building copies and sorts, so the structure itself may take only a part
_HEAD_START = 3  # parts' worth, as the first parts may happen to be large


class SizeLimit:
    """A limit on what a structure may take, spent in equal parts that come in random order."""

    def __init__(self, what: str, limit: float, unit: str, way_out: str, n_parts: int = 1) -> None:
        self.what, self.limit, self.unit, self.way_out = what, limit, unit, way_out
        self.n_parts, self.n_begun, self.spent = n_parts, 0, 0.0

    @classmethod
    def of_memory(cls, what: str, way_out: str, n_parts: int = 1) -> "SizeLimit":
        unit = "bytes (a quarter of the memory)"
        return cls(what, memory_limit() / _MEMORY_SHARE, unit, way_out, n_parts)

    def require(self, estimate: float) -> None:
        """Raise if the whole is expected to exceed the limit."""
        if not estimate <= self.limit:
            raise self._refusal(f"about {estimate:.2g}")

    def begin_part(self) -> None:
        self.n_begun += 1

    @property
    def left(self) -> float:
        """For the parts begun so far."""
        return self.limit * min((self.n_begun + _HEAD_START) / self.n_parts, 1) - self.spent

    def spend(self, amount: float) -> None:
        """Raise if the whole would exceed the limit at this rate."""
        if not amount <= self.left:
            rate = (self.spent + amount) / max(self.n_begun, 1)
            raise self._refusal(f"{rate * self.n_parts:.2g} or more")
        self.spent += amount

    def _refusal(self, need: str) -> TooLargeError:
        return TooLargeError(
            f"{self.what} would need {need}, above the limit of {self.limit:.2g} {self.unit}. "
            f"{self.way_out}, or use algorithm='auto'."
        )
