"""Allocating what the kernels of a filtered search read, work in and write."""

import threading

import numpy as np
from numpy.typing import NDArray

from ..._kernels.sieve import ANY_LABEL, Sieve, Tally
from ..calibration.schedule import Look
from ..core.ids import ABSENT
from ..core.row_filter import RowFilter
from ..core.shortlists import new_shortlists
from ..runtime.memory import frozen
from .index import N_DUPLICATES
from .kernels.filtered import Scanned
from .kernels.rounds import Rounds, Rule
from .kernels.steps import Candidates, Progress, Workspace
from .workspace import empty_candidates, empty_ranking, new_workspace

Room = tuple[Rounds, Workspace, Candidates]

USUAL_LOAD = 384  # lists that each query of a round has room to rank; others wait their turn
ONLY_QUERY = frozen(np.zeros(1, np.int64))  # the positions of a single query

_NO_BYTES = frozen(np.zeros(0, np.uint8))
_NO_WORDS = frozen(np.zeros(0, np.int32))
_NO_IDS = frozen(np.zeros(0, np.int64))
_NO_MASKS = frozen(np.zeros((0, 0), np.uint8))


def sieve_of(allowed: RowFilter) -> Sieve:
    """The view of a filter that kernels take."""
    alive = _NO_BYTES if allowed.alive is None else frozen(allowed.alive.view(np.uint8))
    ids = _NO_IDS if allowed.ids.table is None else allowed.ids.table

    labels = only = exclude = _NO_WORDS
    if allowed.labels is not None:
        labels = allowed.labels.codes
        only, exclude = (
            frozen(np.full(allowed.n_queries, default, np.int32) if codes is None else codes)
            for codes, default in ((allowed.only, ANY_LABEL), (allowed.exclude, ABSENT))
        )

    if allowed.masks is None or allowed.mask_numbers is None:
        return Sieve(alive, labels, ids, only, exclude, _NO_IDS, _NO_MASKS)
    masks, mask_rows = allowed.masks.dense(allowed.mask_numbers)
    return Sieve(alive, labels, ids, only, exclude, frozen(mask_rows), frozen(masks.view(np.uint8)))


def new_tally(n_queries: int) -> Tally:
    return Tally(np.zeros(n_queries, np.int32), np.zeros(n_queries, np.int64))


def new_room(
    scanned: Scanned, look: Look | None, rule: Rule, conditions: NDArray[np.int64]
) -> Room:
    """The state, scratch and output of queries whose conditions have these numbers."""
    n_queries = len(conditions)
    n_lists = len(scanned.rows.sizes)
    contents = np.empty((conditions.max() + 1, n_lists), np.uint8)
    no_labels = _NO_BYTES, _NO_WORDS, _NO_IDS, _NO_WORDS, _NO_WORDS
    n_entries = rule.n_candidates * scanned.n_assignments
    n_wanted, n_scanned, n_ranked, n_routed, n_earlier = np.empty((5, n_queries), np.int64)
    is_trusted, uses_look = np.empty((2, n_queries), np.int64)
    n_ranked_by_look, n_seen = (0, 0) if look is None else (look.n_routed, look.n_kept)
    ranked = empty_ranking(n_queries, min(n_ranked_by_look, n_lists))
    rounds = Rounds(
        look=Progress(ranked, empty_ranking(n_queries, n_seen), 0),
        difficulties=np.empty(n_queries),
        n_wanted=n_wanted,
        n_scanned=n_scanned,
        n_ranked=n_ranked,
        n_routed=n_routed,
        n_earlier=n_earlier,
        is_trusted=is_trusted,
        uses_look=uses_look,
        earlier=np.empty((n_queries, rule.n_candidates), np.int32),
        has_seen=np.empty((n_queries, n_lists), np.uint8),
        contents=contents,
        open_lists=Sieve(*no_labels, frozen(conditions), frozen(contents)),
        struck=new_tally(n_queries),
        best=new_shortlists(n_queries, n_queries * n_entries, n_entries),
    )

    n_groups = len(scanned.centroids.sizes)
    loads = np.full(n_queries, max(USUAL_LOAD, n_groups, n_seen * scanned.n_assignments))
    loads[0] += n_lists  # so that even a query that ranks all lists fits in some round
    workspace = new_workspace(scanned.rows, loads, int(loads.sum()))
    out = empty_candidates(n_queries, n_queries * (rule.n_candidates + N_DUPLICATES))
    return rounds, workspace, out


class RoomsOfOne(threading.local):
    """For each thread, the rooms of its single queries, by their rule."""

    def __init__(self) -> None:
        self.by_rule: dict[Rule, Room] = {}

    def get(self, scanned: Scanned, look: Look | None, rule: Rule) -> Room:
        if rule not in self.by_rule:
            self.by_rule[rule] = new_room(scanned, look, rule, ONLY_QUERY)
        return self.by_rule[rule]
