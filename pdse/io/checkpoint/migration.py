"""Bringing the contents of an older state.npz to the present format, in memory."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from ...base.arrays import Array

Json: TypeAlias = dict[str, Any]
Members: TypeAlias = dict[str, Array]

_POLE_KEYS_OF_1 = {
    "target": "target",
    "noise": "noise",
    "real": "real",
    "imaginary": "imaginary",
    "stay": "steps_on_pole",
    "idle": "steps_without_progress",
    "lowest": "lowest_excess",
    "decay": "decay",
}


def _from_1(document: Json, members: Members) -> tuple[Json, Members]:
    values, identity = document["values"], document["values"]["identity"]
    members = {name.replace("metric_", "mass_gram_"): array for name, array in members.items()}
    sides, spaces = [], []
    for index, side in enumerate(values["sides"]):
        projections, norms = values["fingerprints"][index]
        is_empty = members[f"gram_{index}"].size == 0
        sides.append(
            {
                "rows": identity["the size"][index],
                "projections": projections,
                "norms": norms,
                "has_mass": None if is_empty else members[f"mass_gram_{index}"].size > 0,
                "is_orthogonal_in_mass": side["is_weighted"],
                "krylov": side["kind"],
            }
        )
        poles = {new: side["poles"][old] for old, new in _POLE_KEYS_OF_1.items()}
        spaces.append(
            {
                "steps": side["steps"],
                "worst_solve": side["worst_solve"],
                "poles": poles if side["kind"] == "rational" else None,
            }
        )
    source_core = identity["the source's core"]
    columns = ("step", "left_size", "right_size", "residual", "seconds")
    state = {
        "identity": {
            "direction": identity["the direction of time"],
            "source_core": None if source_core == "S(t)" else source_core[0],
            "initial_core": identity["the initial value's core"],
            "sides": sides,
        },
        "spaces": spaces,
        "history": [dict(zip(columns, row, strict=True)) for row in values["history"]],
    }
    return {"format_version": 2, "state": state, "segments": document["segments"]}, members


def _from_2(document: Json, members: Members) -> tuple[Json, Members]:
    identity = document["state"]["identity"] | {"has_removed_nodes": False}
    state = document["state"] | {"identity": identity}
    return document | {"format_version": 3, "state": state}, members


def _from_3(document: Json, members: Members) -> tuple[Json, Members]:
    """Format 4 only has a further kind of state."""
    return document | {"format_version": 4}, members


def _from_4(document: Json, members: Members) -> tuple[Json, Members]:
    state = dict(document["state"])
    if "identity" in state:
        state["identity"] = identity = dict(state["identity"])
        identity["removal"] = "idle" if identity.pop("has_removed_nodes") else "none"
    return document | {"format_version": 5, "ranks": None, "state": state}, members


def _from_5(document: Json, members: Members) -> tuple[Json, Members]:
    state = dict(document["state"])
    if state.get("identity", {}).get("removal") == "all":
        state["identity"] = state["identity"] | {"removal": "undriven"}
    if "estimates" in members:
        members = members | {"rounding_excess": np.array(1e5 * members["estimates"].max(initial=0))}
    return document | {"format_version": 6, "state": state}, members


def _from_6(document: Json, members: Members) -> tuple[Json, Members]:
    state = dict(document["state"])
    if state.get("identity", {}).get("removal") == "all":
        state["identity"] = state["identity"] | {"removal": "decaying"}
    if "identity" in state:
        state["spaces"] = [space | {"misses_modes": False} for space in state["spaces"]]
    else:
        state["removal"] = "decaying"
    return document | {"format_version": 7, "state": state}, members


def _from_7(document: Json, members: Members) -> tuple[Json, Members]:
    """Format 8 only has further kinds of state."""
    return document | {"format_version": 8}, members


def _from_8(document: Json, members: Members) -> tuple[Json, Members]:
    further = {"hidden": np.array(0.0)} if "estimates" in members else {}
    return document | {"format_version": 9}, members | further


_STEPS = dict(
    enumerate([_from_1, _from_2, _from_3, _from_4, _from_5, _from_6, _from_7, _from_8], 1)
)


def migrate(document: Json, members: Members) -> tuple[Json, Members]:
    while step := _STEPS.get(document["format_version"]):
        document, members = step(document, members)
    return document, members
