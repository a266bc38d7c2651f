"""From each output's influences to its intervals, the joint index, and any cautions."""

from collections.abc import Mapping, Sequence

import numpy as np

from sobol_dask.design.sampling import Sampler
from sobol_dask.engine.preparation import JOINT, Prepared
from sobol_dask.methods import bootstrap, intervals, joint
from sobol_dask.methods.linearized import Linearized
from sobol_dask.methods.measures import Estimates, Measures


def interval_method(prepared: Prepared, asymptotic: str) -> str:
    if prepared.options.interval == "bootstrap":
        return f"percentile bootstrap, {bootstrap.RESAMPLES} resamples"
    return asymptotic


def infer(
    prepared: Prepared, measures: Measures, found: Sequence[Linearized], sampler: Sampler
) -> tuple[dict[str, Estimates], list[str]]:
    """Give the estimates by output, and the notes. `sampler` is how to read the influences."""
    named = {output.name: one for output, one in zip(prepared.outputs, found, strict=True)}
    notes = []
    for name, one in named.items():
        if one.variance > 0:
            notes += intervals.cautions(one.energy, name)
        else:
            notes.append(f"The output {name!r} is constant, up to rounding, so it has no indices.")
    if prepared.options.joint:
        named[JOINT] = _joint(prepared, named)
    return {name: _estimates(prepared, measures, x, sampler) for name, x in named.items()}, notes


@np.errstate(invalid="ignore")
def _estimates(
    prepared: Prepared, measures: Measures, found: Linearized, sampler: Sampler
) -> Estimates:
    samples, confidence = prepared.runs.samples, prepared.options.confidence
    values, singles = found.values, measures.single_rows
    if np.isnan(values).all():
        low, high, covariance = values, values, np.full((singles, singles), np.nan)
    elif found.replicates is not None:
        low, high = bootstrap.percentiles(found.replicates, confidence)
        covariance = np.cov(found.replicates[:singles])
    else:
        covariance = intervals.covariance(found.influences[:singles], sampler, samples)
        variances = np.diag(covariance)
        if measures.pairs:
            second = intervals.variance(found.influences[singles:], sampler, samples)
            variances = np.concatenate([variances, second])
        half = intervals.half_width(variances, confidence)
        low, high = values - half, values + half
    return Estimates(values, low, high, covariance, found.variance)


def _joint(prepared: Prepared, named: Mapping[str, Linearized]) -> Linearized:
    scales, units = prepared.options.joint, {x.name: x.unit for x in prepared.outputs}
    chosen = list(scales) if isinstance(scales, Mapping) else list(named)
    varying = [name for name in chosen if named[name].variance > 0]
    if not varying:
        return named[chosen[0]]
    parts = [named[name] for name in varying]
    if isinstance(scales, Mapping):
        return joint.scaled(parts, [scales[name] / units[name] for name in varying])
    return joint.standardized(parts)
