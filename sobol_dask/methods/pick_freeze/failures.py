"""Whether runs fail at random or because of their inputs, from the pattern of failures alone.

Failure is itself an output, of value 0 or 1. If it depends on the input u, then B and AB_u, which
share only u, tend to fail together, and A and AB_u, which differ only in u, to disagree.
"""

import numpy as np
from scipy.special import bdtrc

from sobol_dask.arrays import Flags
from sobol_dask.design.pairing import Pairing

FALSE_ALARM_RATE = 1e-3
_FEWEST_COINCIDENCES = 3


def causes(failed: Flags, pairing: Pairing, candidates: list[int]) -> list[int]:
    """Return those inputs among `candidates` on which `failed` (arm, sample) depends."""
    if not candidates:
        return []
    failed = _without_repeats(failed)
    a, b = failed[pairing.a], failed[pairing.b]
    ab = {i: failed[pairing.ab[i]] for i in candidates}
    level = FALSE_ALARM_RATE / (2 * len(candidates))
    found = {i for i in candidates if _together(b, ab[i]) < level}
    if _together(a, b) < 0.05:
        # A and B share no input, so an outage took whole samples. Ask for more than it explains.
        return sorted(i for i in found if _more_often(b & ab[i], b & a) < level)
    # An input may act only jointly with others. It then upsets A more than the mildest input does.
    changed = {i: a != ab[i] for i in candidates}
    mildest = min(candidates, key=lambda i: int(changed[i].sum()))
    if _together(a, ab[mildest]) < level:
        found |= {i for i in candidates if _more_often(changed[i], changed[mildest]) < level}
    return sorted(found)


def _without_repeats(failed: Flags) -> Flags:
    """Count a stretch of samples that fail alike as one, since a lost batch is one event."""
    repeats = np.zeros(failed.shape[1], dtype=bool)
    repeats[1:] = (failed[:, 1:] == failed[:, :-1]).all(axis=0) & failed[:, 1:].any(axis=0)
    return failed[:, ~repeats]


def _together(x: Flags, y: Flags) -> float:
    """The chance that independent flags coincide this often: Fisher's exact test."""
    from scipy.stats import hypergeom  # Slow to import, and needed only when runs have failed.

    both = int((x & y).sum())
    if both < _FEWEST_COINCIDENCES:
        return 1.0
    return float(hypergeom.sf(both - 1, len(x), x.sum(), y.sum()))


def _more_often(x: Flags, y: Flags) -> float:
    """The chance that `x` outnumbers `y` by this much if they are alike: McNemar's exact test."""
    wins, losses = int((x & ~y).sum()), int((y & ~x).sum())
    return float(bdtrc(wins - 1, wins + losses, 0.5)) if wins else 1.0
