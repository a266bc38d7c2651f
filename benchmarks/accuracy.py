"""The paper's design, with every sample paired: error and coverage over many seeds.

"formulas" is what `auto` does without a surrogate. SALib draws its own points, and its indices of
each coordinate are weighted by variance.
"""

import argparse
import warnings
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

import sobol_dask as sd
from benchmarks.accuracy_cases import ROUGH, SMOOTH, random_product
from tests.support import runs_of

ORDERS = ("first_order", "total_order")


@dataclass(frozen=True)
class Scale:
    """The sizes, and the seeds: `many`, or `few` where each costs more."""

    sizes: tuple[int, ...] = (256, 1024)
    many: int = 400
    few: int = 50
    cases: tuple[str, ...] = tuple(SMOOTH)
    products: int = 24


QUICK = Scale((64,), many=3, few=2, cases=("g_vector", "ishigami"), products=1)


def salib_outputs(case, n, seed):
    """SALib's problem, and the model's outputs (sample, arm, coordinate) on its design."""
    from SALib.sample import sobol

    bounds = [list(distribution.support()) for distribution in case.inputs.values()]
    problem = {"num_vars": len(bounds), "names": list(case.inputs), "bounds": bounds}
    x = sobol.sample(problem, n, calc_second_order=False, seed=seed + 1)
    y = case.model(**dict(zip(case.inputs, x.T, strict=True)))
    return problem, y.reshape(n, len(bounds) + 2, -1)


def salib(y):
    """SALib's estimators as its `analyze` calls them, but on all of (sample, arm, coordinate)."""
    from SALib.analyze.sobol import first_order, total_order

    deviation = y.std(axis=(0, 1))
    a, *ab, b = ((y - y.mean(axis=(0, 1))) / deviation).swapaxes(0, 1)
    variance = np.var(np.r_[a, b], axis=0) * deviation**2
    indices = [order(a, arm, b) for order in (first_order, total_order) for arm in ab]
    return np.array(indices) @ variance / variance.sum()


@lru_cache(maxsize=1)
def outputs(case, n, seed):
    return runs_of(case.model, case.inputs, n, seed=seed)


def as_salib(case, n, seed):
    """The outputs on our own points, in SALib's order of arms: A, each AB, B."""
    y = outputs(case, n, seed).y.values
    return y[[0, *range(2, len(y)), 1]].reshape(len(y), n, -1).swapaxes(0, 1)


def analyze(case, method, n, seed, per_coordinate=False):
    """The method "independent" is the formulas with the textbook intervals."""
    dataset = outputs(case, n, seed)
    if method != "auto":
        attrs = {"sampler": "sobol", "seed": seed} if method == "formulas" else {}
        dataset = dataset.assign_coords(sample=("sample", np.arange(n), attrs))
    with warnings.catch_warnings(action="ignore", category=sd.SobolDaskWarning):
        return sd.analyze(dataset, per_coordinate=per_coordinate)


def values_and_half_widths(dataset):
    values = np.concatenate([dataset[order] for order in ORDERS])
    return values, np.concatenate([dataset[f"{order}_high"] for order in ORDERS]) - values


@cache
def estimate(case, method, n, seed):
    """The errors, the half-widths and whether there was a warning: (3, index)."""
    if method.startswith("SALib"):
        y = salib_outputs(case, n, seed)[1] if method == "SALib" else as_salib(case, n, seed)
        return np.array([salib(y) - case.truth, *np.zeros((2, len(case.truth)))])
    result = analyze(case, method, n, seed)
    values, half_widths = values_and_half_widths(result.generalized.isel(output=0))
    warned = np.full(len(values), bool(result.attrs["notes"]))
    return np.array([values - case.truth, half_widths, warned])


def trials(case, methods, n, seeds):
    """Each method's estimates (3, seed, index)."""
    found = [[estimate(case, method, n, seed) for method in methods] for seed in range(seeds)]
    return np.transpose(found, (1, 2, 0, 3))


def rmse(errors):
    """Over seeds and inputs, for the first and the total order."""
    return np.sqrt(np.mean(errors.reshape(len(errors), 2, -1) ** 2, axis=(0, 2)))


def coverage(errors, half_widths):
    return np.mean(np.abs(errors) <= half_widths, axis=0)


def geometric_mean(rows):
    return np.exp(np.log(rows).mean(axis=0))


def table(title, *header):
    print(f"\n{title}\n")
    row(*header)
    print("|---" + "|--:" * (len(header) - 1) + "|")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def pair(values, form=".2f"):
    return " / ".join(format(value, form) for value in values)


def mean_and_least(covered):
    return pair([np.mean(covered), np.min(covered)], ".3f")


def errors_table(scale):
    title = f"The formulas over {scale.many} seeds: errors as first order / total, and coverage"
    table(title, "Model", "n", "SALib's error", "Ours over it", "On the same points", "Coverage")
    ratios = []
    for name in scale.cases:
        for n in scale.sizes:
            methods = ("SALib", "SALib on our points", "formulas")
            found = trials(SMOOTH[name], methods, n, scale.many)
            peer, paired, ours = (rmse(errors) for errors, _, _ in found)
            ratios.append([ours / peer, ours / paired])
            covered = mean_and_least(coverage(*found[-1, :2]))
            row(name, n, pair(peer, ".4f"), *map(pair, ratios[-1]), covered)
    row("Geometric mean", "", "", *map(pair, geometric_mean(ratios)), "")


def surrogate_table(scale):
    n = scale.sizes[0]
    title = f"The default at n = {n}, {scale.few} seeds: its error over the formulas', and coverage"
    table(title, "Model", "Error", "Coverage", "Per coordinate")
    for name, case in ({name: SMOOTH[name] for name in scale.cases} | ROUGH).items():
        formulas, (errors, half_widths, _) = trials(case, ("formulas", "auto"), n, scale.few)
        ratio, each = pair(rmse(errors) / rmse(formulas[0]), ".2g"), ""
        if name in scale.cases and case.parts().shape[1] > 1:
            results = (analyze(case, "auto", n, seed, True) for seed in range(scale.few))
            found = [values_and_half_widths(result.per_coordinate["y"]) for result in results]
            values, own = np.swapaxes(found, 0, 1)
            truth = case.parts()[:-1] / case.parts()[-1]
            each = mean_and_least(coverage(values - truth, own).mean(axis=1))
        row(name, ratio, mean_and_least(coverage(errors, half_widths)), each)


def products_table(scale):
    title = f"The formulas' intervals on {scale.products} random products, {scale.few} seeds"
    table(title, "Intervals", "n", "Coverage", "Indices under 0.88", "Largest half-width")
    cases, methods = [random_product(k) for k in range(scale.products)], ("independent", "formulas")
    for n in (scale.sizes[0], 4 * scale.sizes[-1]):
        found = [trials(case, methods, n, scale.few) for case in cases]
        for at, method in enumerate(methods):
            covered = np.concatenate([coverage(*one[at, :2]) for one in found])
            widest = geometric_mean([one[at, 1].max(axis=1).mean() for one in found])
            under = f"{np.sum(covered < 0.88)} of {len(covered)}"
            row(method, n, mean_and_least(covered), under, f"{widest:.2g}")


TABLES = {
    "errors": errors_table,
    "surrogate": surrogate_table,
    "products": products_table,
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few seeds, to see that it runs")
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES), help="tables")
    arguments = parser.parse_args(argv)
    for name in arguments.only:
        TABLES[name](QUICK if arguments.quick else Scale())


if __name__ == "__main__":
    main()
