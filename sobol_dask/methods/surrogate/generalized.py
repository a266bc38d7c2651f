"""The generalized indices of whole outputs, and of several together, from each sample's terms."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sobol_dask.arrays import Floats
from sobol_dask.engine.preparation import Prepared
from sobol_dask.methods import bootstrap, intervals
from sobol_dask.methods.linearized import Linearized
from sobol_dask.methods.measures import Estimates
from sobol_dask.methods.surrogate import bracket, control
from sobol_dask.methods.surrogate.blending import Rival
from sobol_dask.methods.surrogate.bracket import Bracket, Estimate, Setting
from sobol_dask.methods.surrogate.control import ARMS, ERRORS, KNOWN, R, V


@np.errstate(all="ignore")
def estimates(
    prepared: Prepared, setting: Setting, terms: Floats, rival: Linearized | None
) -> Estimates:
    """Finish terms (kind, row, sample). `rival` is pick-freeze, if every sample has the arms."""
    runs, space, variance = prepared.runs, setting.space, float(terms[KNOWN, V].mean())
    rows, singles = space.measures.rows, space.measures.single_rows
    if not variance > 0:
        nothing = np.full(rows, np.nan)
        return Estimates(nothing, nothing, nothing, np.full((singles, singles), np.nan), 0.0)
    terms = terms / variance
    found = Bracket.of(bracket.sums(terms[..., None]), setting)
    influences = [_influences(terms, x) for x in (found.floor, found.ceiling, found.centre)]
    if setting.paired:
        by_arms = (terms[ARMS, :V] - found.centre.theta * terms[ARMS, R]) / terms[ARMS, R].mean()
        influences[2] += np.nan_to_num(found.closed * found.unexplained * by_arms)
    if rival is not None:
        stated = intervals.variance(rival.influences, runs.sampler, runs.samples)
        independent = rival.influences.var(axis=1, keepdims=True) / runs.n
        other = Rival(rival.values[:, None], independent, stated[:, None], gain(prepared, rival))
        found, weight = found.blended(other)
        influences[2] *= weight
        influences[2][space.sampled_rows] += (1 - weight[space.sampled_rows]) * rival.influences
    ends = (found.floor, found.ceiling, found.centre)
    errors = [_errors(*both) for both in zip(influences, ends, strict=True)]
    reaches = [found.normal_reach(x) for x in ends]
    if prepared.options.interval == "bootstrap":
        resampled = (bootstrap.resampled_means(x * runs.n) for x in errors)
        percentiles = (bootstrap.percentiles(x, setting.confidence)[..., None] for x in resampled)
        reaches = [(-low, high) for low, high in percentiles]
    values, low, high = (x[:, 0] for x in found.ends(*reaches))
    unexplained = float(found.unexplained[0])
    widest = np.nanargmax(high - low)
    sampling = 2 * found.normal_reach(_without_arms(terms, found))[0][widest, 0]
    extra = {
        "surrogate_r2": 1 - unexplained,
        "unexplained": float(np.clip(1 - sampling / max((high - low)[widest], 1e-300), 0, 1)),
    }
    covariance = errors[2][:singles] @ errors[2][:singles].T
    return Estimates(
        values, low, high, covariance, variance if rival is None else rival.variance, extra
    )


def gain(prepared: Prepared, rival: Linearized) -> Floats | None:
    """The `Rival.gain` of an output, which its coordinates borrow."""
    runs = prepared.runs
    if not runs.sampler.balanced:
        return None
    return intervals.gain(rival.influences, runs.sampler, runs.samples)[:, None]


@np.errstate(all="ignore")
def joint(
    settings: Sequence[Setting], terms: Sequence[Floats], scales: Sequence[float] | None
) -> tuple[Setting, Floats]:
    """The terms of outputs that are each divided by a scale, or else by their own spread."""
    stacked = np.stack(terms, axis=-1)
    variances = stacked[KNOWN, V].mean(axis=0)
    weights = 1 / (variances if scales is None else np.square(scales))
    residuals = stacked[KNOWN, R].mean(axis=0) * weights + 1e-300
    guess = np.average([one.guess for one in settings], axis=0, weights=residuals)
    setting = replace(settings[0], guess=guess)
    if scales is not None:
        return setting, stacked @ weights
    each = zip(settings, terms, variances, strict=True)
    values = [Bracket.of(bracket.sums(x[..., None] / v), one).values[:, 0] for one, x, v in each]
    return setting, control.with_own_scales(stacked, variances, np.transpose(values))


def _influences(terms: Floats, estimate: Estimate) -> Floats:
    known, errors = terms[KNOWN], terms[ERRORS].sum(axis=0) * terms.shape[2]
    sampled = known[:V] + estimate.theta * known[R] - estimate.values * known[V]
    return sampled + errors[:V] - estimate.values * errors[V]


def _errors(influences: Floats, estimate: Estimate) -> Floats:
    """What each sample adds to the error, scaled so that their squares add up to the variance."""
    errors = influences - influences.mean(axis=1, keepdims=True)
    squares = np.vecdot(errors, errors)[:, None]
    return errors * np.sqrt(np.nan_to_num(estimate.stated / squares, posinf=0))


def _without_arms(terms: Floats, found: Bracket) -> Estimate:
    """The centre as if θ were known, which leaves the error that only more samples can reduce."""
    plain = replace(found.setting, paired=0, guess=found.centre.theta[:, 0])
    return Bracket.of(bracket.sums(terms[..., None]), plain).centre
