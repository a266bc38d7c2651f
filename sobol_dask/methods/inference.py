"""From each output's influences to its intervals, the joint index, and any cautions."""

from collections.abc import Mapping, Sequence

import numpy as np

from sobol_dask.arrays import Floats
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
    notes = [note for name, one in named.items() for note in cautions(name, one.energy)]
    if prepared.options.joint:
        named[JOINT] = joint_of(prepared, named)
    return {name: estimates_of(prepared, measures, x, sampler) for name, x in named.items()}, notes


@np.errstate(invalid="ignore")
def estimates_of(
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


def cautions(output: str, energy: Floats) -> list[str]:
    """`energy` is each sample's term of the variance."""
    if energy.mean() > 0:
        return intervals.cautions(energy, output)
    return [f"The output {output!r} is constant, up to rounding, so it has no indices."]


def joined(
    prepared: Prepared, variances: Mapping[str, float]
) -> tuple[list[str], list[float] | None]:
    """The outputs in the joint index, and their scales if any were given.

    A constant output is among them only if all are constant.
    """
    scales, units = prepared.options.joint, {x.name: x.unit for x in prepared.outputs}
    chosen = list(scales) if isinstance(scales, Mapping) else list(variances)
    names = [name for name in chosen if variances[name] > 0] or chosen[:1]
    return names, [scales[x] / units[x] for x in names] if isinstance(scales, Mapping) else None


def joint_of(prepared: Prepared, named: Mapping[str, Linearized]) -> Linearized:
    names, scales = joined(prepared, {name: one.variance for name, one in named.items()})
    parts = [named[name] for name in names]
    if not parts[0].variance > 0:
        return parts[0]
    return joint.standardized(parts) if scales is None else joint.scaled(parts, scales)
