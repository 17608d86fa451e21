"""The fitted shards, in this process or on a cluster, and the ids that each of them holds."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.delayed import Delayed
from distributed import Client
from numpy.typing import NDArray

from .._base.queries import NeighborQueries
from .._engine.storage.records import NOT_SAVED, Record, SavedAs
from ._arrays import in_memory
from ._summaries import Summary, summary_of


class Shard(NamedTuple):
    """One shard, and where it is at present."""

    member: Any  # the fitted estimator, or its future
    ids: range  # those of removed rows included
    n_remaining: int
    workers: list[str]  # that hold it; none without a cluster

    def task(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Delayed:
        """The task that calls a function on the fitted estimator, where that is."""
        # Other workers are allowed, so that the task outlives the loss of these.
        pin = {"workers": self.workers, "allow_other_workers": True} if self.workers else {}
        with dask.annotate(**pin):
            return dask.delayed(function)(self.member, *args, **kwargs)


class Shards(Record):
    """One fitted estimator for each chunk of rows. Ids count through the shards in order.

    Only the last shard grows, so each keeps a range of ids, and ties go to the earlier shard.
    """

    members: list[Any]  # the estimators, or with a client their futures
    bounds: NDArray[np.int64]  # the first id of each shard, and then the number of ids
    summaries: list[Summary]
    client: Client | None = None

    saved_as = SavedAs(
        "shards", members="members", bounds="bounds", summaries=NOT_SAVED, client=NOT_SAVED
    )

    @classmethod
    def none(cls, client: Client | None) -> "Shards":
        """No shards yet."""
        return cls([], np.zeros(1, np.int64), [], client)

    def __len__(self) -> int:
        return len(self.members)

    @property
    def n_ids(self) -> int:
        return int(self.bounds[-1])

    @property
    def n_remaining(self) -> int:
        return sum(summary.n_remaining for summary in self.summaries)

    @property
    def has_labels(self) -> bool:
        return self.summaries[0].one_label is not None

    @property
    def is_signed(self) -> bool:
        """Whether distances may be negative, so that a row need not be its own nearest."""
        return self.summaries[0].is_signed

    def located(self, numbers: Iterable[int] | None = None) -> list[Shard]:
        """The shards with these numbers, or all of them."""
        numbers = list(range(len(self)) if numbers is None else numbers)
        members = [self.members[number] for number in numbers]
        workers_of = {} if self.client is None else self.client.who_has(members)
        return [
            Shard(
                member=member,
                ids=range(*self.bounds[number : number + 2].tolist()),
                n_remaining=self.summaries[number].n_remaining,
                workers=list(workers_of.get(getattr(member, "key", None), ())),
            )
            for number, member in zip(numbers, members, strict=True)
        ]

    def with_members(self, tasks: dict[int, Delayed]) -> "Shards":
        """Run tasks that each give a fitted estimator, and return the shards with those.

        The key is the number of the shard to replace, and higher ones add shards. A task that gives
        None, as for an empty chunk, adds nothing. These shards stay as they are.
        """
        members = dict(enumerate(self.members))
        summaries = dict(enumerate(self.summaries))
        results = zip(tasks, *self._run(list(tasks.values())), strict=True)
        for number, member, summary in results:
            if summary is not None:
                members[number] = member
                summaries[number] = summary
        sizes = [summary.n_ids for summary in summaries.values()]
        bounds = np.cumsum([0, *sizes], dtype=np.int64)
        return Shards(list(members.values()), bounds, list(summaries.values()), self.client)

    def _run(self, tasks: list[Delayed]) -> tuple[list[Any], list[Summary | None]]:
        """The estimators that the tasks give, or their futures, and the summary of each.

        A cluster keeps each task, to run it again if a worker is lost.
        """
        if self.client is None:
            members = in_memory(dask.delayed(tasks), None)
            return members, list(map(summary_of, members))
        members = self.client.compute(tasks)
        return members, self.client.gather(self.client.map(summary_of, members, pure=False))

    def gathered(self) -> "Shards":
        """The shards as estimators in this process, fetched from the cluster if they are on one."""
        if self.client is None:
            return self
        return self.replace(members=[future.result() for future in self.members], client=None)

    @classmethod
    def from_saved_fields(cls, fields: dict[str, Any]) -> "Shards":
        summaries = list(map(summary_of, fields.get("members", ())))
        return super().from_saved_fields(fields | {"summaries": summaries})

    def check(self) -> None:
        self.expect("bounds", np.int64, len(self.members) + 1)
        are_indexes = all(isinstance(member, NeighborQueries) for member in self.members)
        self.require(are_indexes, "one is no index")
        sizes = [member.n_samples_fit_ for member in self.members]
        bounds_match = np.array_equal(np.cumsum([0, *sizes]), self.bounds)
        self.require(bounds_match, "the ids disagree with the rows")
