"""Correlated inputs: coverage, and the error against jaxgsa's Kucherenko estimator.

Both tools get the same number of runs. All true values are closed forms. Without jaxgsa, which
needs Python 3.12, its column says "not run".
"""

import argparse
import importlib.util
import itertools
import math
import warnings

import numpy as np
from scipy import stats

import sobol_dask as sd
from tests.reference import DEPENDENT
from tests.support import runs_of

BASE = 64  # Kucherenko's design has 2p + 1 runs for each of these.
TIME, SPREAD = np.linspace(0, 1, 40), 0.5
SIGNS = np.array([1.0, -0.6])
# (term, time, input)
POWERS = np.stack(
    [
        np.column_stack([TIME, 1 - TIME, 0 * TIME, -0.5 * np.sin(3 * TIME)]),
        np.column_stack([-TIME, 0 * TIME, 1 + 0 * TIME, TIME**2]),
    ]
)


def power_laws(x1, x2, x3, x4):
    """A curve: the difference of two products of powers of the inputs."""
    logs = np.log(np.column_stack([x1, x2, x3, x4]))
    return np.einsum("k,ktn->nt", SIGNS, np.exp(POWERS @ logs.T))


def matrix_of(inputs, correlation):
    names, matrix = list(inputs), np.eye(len(inputs))
    for pair, value in correlation.items():
        i, j = map(names.index, pair)
        matrix[i, j] = matrix[j, i] = value
    return matrix


def lognormal_case():
    """Each term is lognormal, and so is its mean given some of the inputs."""
    inputs = {f"x{i}": stats.lognorm(SPREAD) for i in (1, 2, 3, 4)}
    correlation = {("x1", "x2"): 0.6, ("x2", "x3"): -0.4, ("x3", "x4"): 0.5}
    covariance, every = SPREAD**2 * matrix_of(inputs, correlation), range(4)
    means = SIGNS[:, None] * np.exp(np.einsum("kti,ij,ktj->kt", POWERS, covariance, POWERS) / 2)

    def closed(known):
        rows = covariance[list(known)]
        explained = rows.T @ np.linalg.solve(rows[:, list(known)], rows)
        products = np.einsum("kti,ij,ltj->klt", POWERS, explained, POWERS)
        return np.sum(means[:, None] * means * np.expm1(products))

    def gain(i, order):
        before = order[: order.index(i)]
        return closed([*before, i]) - closed(before)

    orders = list(itertools.permutations(every))
    parts = {
        "first_order": [closed([i]) for i in every],
        "total_order": [closed(every) - closed([j for j in every if j != i]) for i in every],
        "shapley": [sum(gain(i, order) for order in orders) / math.factorial(4) for i in every],
    }
    truth = {measure: np.divide(part, closed(every)) for measure, part in parts.items()}
    return power_laws, inputs, correlation, truth


CASES = DEPENDENT | {"lognormal curve": lognormal_case()}


def ours(case, runs, seed):
    """The values, the lower and the upper ends, each (measure, input)."""
    model, inputs, correlation, truth = case
    outputs = runs_of(model, inputs, runs, correlation=correlation, seed=seed)
    found = sd.analyze(outputs, per_coordinate=False, shapley="shapley" in truth).generalized
    return [[found[x + end].values[0] for x in truth] for end in ("", "_low", "_high")]


def kucherenko(case, seed):
    """It draws the normal scores. Its indices of each coordinate are weighted by variance."""
    import jaxgsa

    model, inputs, correlation, _ = case
    scores = dict.fromkeys(inputs, {"dist": "gaussian", "mean": 0.0, "variance": 1.0})  # noqa: RUF024
    problem = jaxgsa.Problem.from_dict(scores, correlation=matrix_of(inputs, correlation))
    design = jaxgsa.kucherenko.sample(problem, base_n=BASE, seed=seed, verbose=False)
    ranks = stats.norm.cdf(np.asarray(design.samples, dtype=float)).T
    y = model(*(law.ppf(rank) for law, rank in zip(inputs.values(), ranks, strict=True)))
    y = y.reshape(BASE * (2 * len(inputs) + 1), -1)
    found = jaxgsa.kucherenko.analyze(design, y, verbose=False)
    return [np.average(x, axis=0, weights=y.var(axis=0)) for x in (found.S1, found.ST)]


def rms(errors):
    return " / ".join(f"{x:.2g}" for x in np.sqrt(np.mean(np.square(errors), axis=(0, 2)))[:2])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two seeds, to see that it runs")
    seeds = range(2 if parser.parse_args(argv).quick else 50)
    warnings.simplefilter("ignore")
    print("| Model | Runs | Coverage | Worst index | Widest, ± | Error | Kucherenko's error |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, case in CASES.items():
        runs, truth = BASE * (2 * len(case[1]) + 1), np.array(list(case[3].values()))
        values, low, high = np.swapaxes([ours(case, runs, seed) for seed in seeds], 0, 1)
        # The tabled values have five decimals.
        covered = ((low <= truth + 1e-5) & (truth - 1e-5 <= high)).mean(axis=0)
        theirs = "not run"
        if importlib.util.find_spec("jaxgsa"):
            theirs = rms([kucherenko(case, seed) for seed in seeds] - truth[:2])
        print(
            f"| {name} | {runs} | {covered.mean():.3f} | {covered.min():.2f} "
            f"| {np.median((high - low).max(axis=(1, 2))) / 2:.3f} | {rms(values - truth)} "
            f"| {theirs} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
