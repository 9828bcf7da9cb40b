"""The small part of a checkpoint between two windows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...dense.windowed_output import Stretch
from ...io.checkpoint import schema
from .march import March


def members_of(march: March) -> dict[str, Array]:
    members = {name: np.asarray(getattr(march, name)) for name in schema.WINDOW_MEMBERS}
    for index, stretch in enumerate(march.stretches):
        members |= {f"{name}_{index}": getattr(stretch, name) for name in schema.STRETCH_MEMBERS}
    return members


def march_of(members: dict[str, Array], archives: list[Array]) -> March:
    """`archives` are the saved bases of the answer, in the restored ones."""
    stretches = list[Stretch]()
    while f"cores_{len(stretches)}" in members:
        one = Stretch(
            **{name: members[f"{name}_{len(stretches)}"] for name in schema.STRETCH_MEMBERS}
        )
        left, right = (
            new[:, : len(old)] @ old
            for new, old in ((archives[0], one.left), (archives[-1], one.right))
        )
        stretches.append(replace(one, left=left, right=right))
    values: dict[str, Any] = {
        name: members[name] if members[name].ndim else members[name].item()
        for name in schema.WINDOW_MEMBERS
    }
    return March(**values, stretches=tuple(stretches))
