"""What the arms of some prepared outputs can tell."""

import xarray as xr

from sobol_dask.design.pairing import Pairing
from sobol_dask.design.sampled import Sampled
from sobol_dask.engine.preparation import Prepared, take
from sobol_dask.engine.runs import FEWEST_SAMPLES, Runs
from sobol_dask.errors import AnalysisError, worded
from sobol_dask.methods.measures import Measures
from sobol_dask.methods.pick_freeze import failures


def paired_samples(outputs: xr.Dataset) -> xr.Dataset:
    """Keep the samples that have every arm, for a method that can use no others."""
    runs = Runs.of(outputs)
    if (inputs := Sampled.from_attrs(outputs["sample"].attrs)) and inputs.design.correlated:
        raise AnalysisError(
            "This method is proven for independent inputs only, and these are correlated. Use "
            "the default analysis, which allows for that."
        )
    if runs.arms == ("A",) or (not runs.paired.all() and runs.paired.sum() < FEWEST_SAMPLES):
        raise AnalysisError(
            "This method needs the arms 'A', 'B' and 'AB:<input>', and these are plain runs. The "
            "default estimator can analyse them. Or add arms with "
            + worded("study.extend(paired=64).", "`sobol-dask extend --paired 64`.")
        )
    Pairing.of(runs.arms)
    return take(outputs, runs.paired)


def measures_of(prepared: Prepared, pairing: Pairing) -> Measures:
    subsets = tuple(prepared.runs.subsets[arm] for arm in pairing.ab)
    return Measures(pairing.inputs, subsets, pairs=tuple(pairing.pairs))


def failure_notes(prepared: Prepared, pairing: Pairing) -> list[str]:
    singles = [i for i, arm in enumerate(pairing.ab) if not prepared.runs.subsets[arm]]
    failed = prepared.selection.failed
    causes = failures.causes(failed, pairing, singles) if failed.any() else []
    if not causes:
        return []
    return [
        f"Whether a run fails depends on {', '.join(repr(pairing.inputs[i]) for i in causes)}, so "
        "the samples that are left misrepresent the inputs and the indices are biased. Mend the "
        "model there, or narrow the ranges."
    ]
