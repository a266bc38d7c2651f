"""How arms and runs are named, and the labels that travel with a study's outputs.

``A`` and ``B`` are independent samples. ``AB:u`` is ``A`` with the inputs ``u`` taken from ``B``,
and ``BA:u`` is the reverse. A run is one sample of one arm.
"""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

PENDING, DONE, FAILED = 0, 1, 2
UNPLANNED = 3  # An arm other than A, of a sample that is not paired. It is never stored.
STATUS_ATTRS = {"flag_values": [PENDING, DONE, FAILED], "flag_meanings": "pending done failed"}
# An attribute of `sample`. It shows that `status` mattered, should an expression drop that.
NOT_DONE = "runs_not_done"
FINDINGS = "findings"  # Another: a JSON list of the doubts that came up while the runs were made.


def run_id(arm: int, sample: int) -> str:
    """Name a run. The name survives extension, and no spreadsheet takes it for a number."""
    return f"s{sample}a{arm}"


def parse_run_id(text: str) -> tuple[int, int] | None:
    """Return the arm's position and the sample, or None if this is not a run's name."""
    match = re.fullmatch(r"s([0-9]+)a([0-9]+)", str(text).strip(), flags=re.IGNORECASE)
    return (int(match[2]), int(match[1])) if match else None


def subset_label(names: Sequence[str]) -> str:
    return "+".join(names)


def coordinates(
    arms: Sequence[str],
    n: int,
    *,
    sampler: str | None = None,
    seed: int | None = None,
    status: NDArray[np.int8] | None = None,
    subsets: Sequence[Sequence[str]] | None = None,
    findings: Sequence[str] = (),
) -> dict[str, Any]:
    """Build the xarray coordinates of outputs with dimensions (arm, sample, ...).

    What the analysis needs rides on coordinates, which outlive attributes in an expression.
    """
    members: Mapping[str, str] = {
        f"AB:{subset_label(names)}": json.dumps(list(names)) for names in subsets or ()
    }
    origin: dict[str, Any] = {
        k: v for k, v in {"sampler": sampler, "seed": seed}.items() if v is not None
    }
    if status is None:
        status = np.full((len(arms), n), DONE, dtype=np.int8)
    if missing := int((status != DONE).sum()):
        origin[NOT_DONE] = missing
    if findings:
        origin[FINDINGS] = json.dumps(list(findings))
    flags = STATUS_ATTRS
    if (status == UNPLANNED).any():
        flags = {"flag_values": [0, 1, 2, 3], "flag_meanings": "pending done failed unplanned"}
    return {
        "arm": np.array(arms, dtype=object),
        "sample": ("sample", np.arange(n), origin),
        "subset": ("arm", np.array([members.get(arm, "") for arm in arms], dtype=object)),
        "status": (("arm", "sample"), status, flags),
    }
