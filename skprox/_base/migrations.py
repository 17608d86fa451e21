"""Turning the saved state of an earlier format version into that of the next.

A migration sees plain data, in which a record is a dictionary with a ``"kind"``. It uses the saved
names of its own two versions, and so must not change when the code does.
"""

from collections.abc import Callable
from typing import Any

from .._engine.storage.records import damaged

State = dict[str, Any]


def _keep_calibration_table(state: State) -> State:
    """Version 1 has a table of one effort for all queries, where version 2 calibrates on demand.

    The table goes on serving the k that it holds. For others, the rows as they were saved become
    the snapshot, and the user's validation queries count as they did.
    """
    model = state.get("_model")
    if not isinstance(model, dict) or model.get("kind") != "neighbors":
        return state
    try:
        backend = model["searcher"]
        table = backend.get("calibration")
        if table is None:
            return state
        calibration = {
            "kind": "calibration_state",
            "n_rows": model["n_ids"] if model["ids"] is None else len(model["ids"]),
            "alive": model["space"]["alive"],
            "candidate_cost": table["candidate_cost"],
            "held_out": None,
            "user_queries": model["sample_queries"],
            "table": table,
        }
    except (AttributeError, KeyError, TypeError) as error:
        raise damaged(f"its calibration cannot be read ({error!r})") from error
    return state | {"_model": model | {"searcher": backend | {"calibration": calibration}}}


def _keep_default_recall(state: State) -> State:
    """In version 1, a predictor that was given no ``neighbors`` searches at a recall of 0.95."""
    model = state.get("_model")
    is_predictor = isinstance(model, dict) and model.get("kind") == "targets"
    return state | {"_saved_default_recall": 0.95} if is_predictor else state


def _wrap_centres(state: State) -> State:
    """In version 1, the model of a net is the space of its centres, with no room for an index."""
    model = state.get("_model")
    is_net = isinstance(model, dict) and model.get("kind") == "space"
    return state | {"_model": {"kind": "centres", "space": model}} if is_net else state


def _wrap_projected_tree(state: State) -> State:
    """In version 1, the tree has one projection and no sized reach, so it searches whole balls."""
    model = state.get("_model")
    backend = model.get("searcher") if isinstance(model, dict) else None
    if not isinstance(backend, dict) or backend.get("kind") != "projected_tree":
        return state
    kept = {name: backend.get(name) for name in ("kind", "exact", "eps", "ladder")}
    tree = {"kind": "projected_rows"} | {name: backend.get(name) for name in ("shadow", "points")}
    forest = {"kind": "forest", "trees": {"kind": "records", "0": tree}}
    return state | {"_model": state["_model"] | {"searcher": kept | {"forest": forest}}}


def _from_version_1(state: State) -> State:
    for step in _keep_calibration_table, _keep_default_recall, _wrap_centres, _wrap_projected_tree:
        state = step(state)
    return state


# MIGRATIONS[v] turns the state of format version v into that of v + 1.
MIGRATIONS: dict[int, Callable[[State], State]] = {1: _from_version_1}
