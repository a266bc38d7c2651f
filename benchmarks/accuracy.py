"""Error and coverage of `auto` and `surrogate` over many seeds, against SALib at the same runs.

SALib draws its own points. Its indices of each coordinate are weighted by variance.
"""

import argparse
import warnings
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from benchmarks.accuracy_cases import ROUGH, SMOOTH, random_product
from sobol_dask import SobolDaskWarning
from sobol_dask.design import Design
from sobol_dask.design.sampled import Sampled
from sobol_dask.engine.options import Options
from sobol_dask.methods.api import analyze_with
from tests.support import outputs_of

OURS = ("auto", "surrogate")
ORDERS = ("first_order", "total_order")
TARGET_ERROR = 0.005
TARGET_HALF_WIDTH = 0.05
LARGEST_N = 2**14


@dataclass(frozen=True)
class Scale:
    """The sizes, and the seeds: `many` for coverage, `some` and `few` where each costs more."""

    sizes: tuple[int, ...] = (256, 1024)
    many: int = 400
    some: int = 100
    few: int = 50
    cases: tuple[str, ...] = tuple(SMOOTH)
    products: int = 24


QUICK = Scale((64,), many=3, some=2, few=2, cases=("g_vector", "ishigami"), products=1)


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
    return outputs_of(case.model, case.inputs, n, seed=seed)


def as_salib(case, n, seed):
    """The outputs on our own points, in SALib's order of arms: A, each AB, B."""
    y = outputs(case, n, seed).y.values
    return y[[0, *range(2, len(y)), 1]].reshape(len(y), n, -1).swapaxes(0, 1)


def analyze(case, method, n, seed, per_coordinate=False):
    """Do what `study.analyze` does. "independent" is `auto` with the textbook intervals."""
    design, dataset = Design.define(case.inputs, seed=seed), outputs(case, n, seed)
    if method == "independent":
        method, dataset = "auto", dataset.assign_coords(sample=dataset["sample"].values)
    with warnings.catch_warnings(action="ignore", category=SobolDaskWarning):
        return analyze_with(
            dataset,
            Sampled(design, n),
            Options(estimator=method, per_coordinate=per_coordinate),
        )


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
    title = f"Root mean square error over {scale.many} seeds, first order / total"
    header = ["`auto` over SALib", "The same, on the same points", "`surrogate` over SALib"]
    table(title, "Model", "n", "SALib", *header)
    ratios = {}
    for name in scale.cases:
        for n in scale.sizes:
            found = trials(SMOOTH[name], ("SALib", "SALib on our points", *OURS), n, scale.many)
            peer, paired, auto, surrogate = (rmse(errors) for errors, _, _ in found)
            ratios[name, n] = auto / peer, auto / paired, surrogate / peer
            row(name, n, pair(peer, ".4f"), *(pair(one, ".3f") for one in ratios[name, n]))
    but_ishigami = [ratio for (name, _), ratio in ratios.items() if name != "ishigami"]
    for label, chosen in {"all": list(ratios.values()), "without ishigami": but_ishigami}.items():
        means = geometric_mean(chosen)
        row(f"Geometric mean, {label}", "", "", *(pair(one, ".3f") for one in means))


def coverage_table(scale):
    methods = ("independent", *OURS)
    title = f"Coverage over {scale.many} seeds (mean / worst index), and the largest half-width"
    table(title, "Model", "n", *(x for m in methods for x in (f"`{m}`", "±")))
    every = [[] for _ in methods]
    for name in scale.cases:
        for n in scale.sizes:
            found, cells = trials(SMOOTH[name], methods, n, scale.many), []
            for covered, (errors, half_widths, _) in zip(every, found, strict=True):
                covered += list(own := coverage(errors, half_widths))
                cells += [mean_and_least(own), f"{half_widths.max(axis=1).mean():.2g}"]
            row(name, n, *cells)
    row("All", "", *(x for covered in every for x in (mean_and_least(covered), "")))


def runs_needed(case, method, seeds):
    """For each order, the runs where the error first meets the target, between powers of 2."""
    sizes = [32]
    errors = [rmse(trials(case, [method], 32, seeds)[0, 0])]
    while np.min(errors, axis=0).max() > TARGET_ERROR and sizes[-1] < LARGEST_N:
        sizes.append(2 * sizes[-1])
        errors.append(rmse(trials(case, [method], sizes[-1], seeds)[0, 0]))
    runs = np.array(sizes) * (len(case.inputs) + 2)
    return " / ".join(crossing(runs, own) for own in np.transpose(errors))


def crossing(runs, errors):
    if errors.min() > TARGET_ERROR:
        return f"over {runs[-1]:,}"
    at = np.argmax(errors <= TARGET_ERROR)
    if at == 0:
        return f"at most {runs[0]:,}"
    share = np.log(errors[at - 1] / TARGET_ERROR) / np.log(errors[at - 1] / errors[at])
    return f"{round(runs[at - 1] * 2**share, -1):,.0f}"


def runs_table(scale):
    methods = ("SALib", *OURS)
    title = f"Runs for an error of {TARGET_ERROR} over {scale.few} seeds, first order / total"
    table(title, "Model", "SALib", *(f"`{method}`" for method in OURS))
    for name in scale.cases:
        row(name, *(runs_needed(SMOOTH[name], method, scale.few) for method in methods))


def stopped(case, method, seed):
    """The rule of `Study.run_until`, from the least n at which it stops."""
    n = 64
    while estimate(case, method, n, seed)[1].max() > TARGET_HALF_WIDTH:
        n *= 2
    return n, estimate(case, method, n, seed)


def stopping_table(scale):
    title = f"After stopping at ±{TARGET_HALF_WIDTH}, {scale.some} seeds (mean / worst index)"
    table(title, "Model", *(x for method in OURS for x in (f"`{method}`", "Mean n")))
    for name in scale.cases:
        cells = []
        for method in OURS:
            stops = [stopped(SMOOTH[name], method, seed) for seed in range(scale.some)]
            sizes, found = zip(*stops, strict=True)
            errors, half_widths, _ = np.swapaxes(found, 0, 1)
            cells += [mean_and_least(coverage(errors, half_widths)), round(np.mean(sizes))]
        row(name, *cells)


def coordinates_table(scale):
    n = scale.sizes[0]
    title = f"Per coordinate at n = {n}, {scale.few} seeds: coverage (mean / worst index), error"
    table(title, "Model", *(x for method in OURS for x in (f"`{method}`", "Error")))
    for name in (name for name in scale.cases if SMOOTH[name].parts().shape[1] > 1):
        case, cells = SMOOTH[name], []
        for method in OURS:
            results = (analyze(case, method, n, seed, True) for seed in range(scale.few))
            found = [values_and_half_widths(result.per_coordinate["y"]) for result in results]
            values, half_widths = np.swapaxes(found, 0, 1)
            errors = values - case.parts()[:-1] / case.parts()[-1]
            covered = coverage(errors, half_widths).mean(axis=1)
            cells += [mean_and_least(covered), pair(rmse(errors), ".4f")]
        row(name, *cells)


def rough_table(scale):
    title = f"Rough models, {scale.few} seeds: error of `surrogate` over `auto`, its coverage"
    table(title, "Model", *(x for n in scale.sizes for x in (f"n = {n}", "Coverage")))
    for name, case in ROUGH.items():
        cells = []
        for n in scale.sizes:
            auto, (errors, half_widths, _) = trials(case, OURS, n, scale.few)
            covered = coverage(errors, half_widths)
            cells += [pair(rmse(errors) / rmse(auto[0])), mean_and_least(covered)]
        row(name, *cells)


def products_table(scale):
    title = f"Intervals of `auto` on {scale.products} random products, {scale.few} seeds"
    table(title, "Intervals", "n", "Coverage", "Indices under 0.88", "Largest half-width")
    cases, methods = [random_product(k) for k in range(scale.products)], ("independent", "auto")
    for n in (scale.sizes[0], 4 * scale.sizes[-1]):
        found = [trials(case, methods, n, scale.few) for case in cases]
        for at, method in enumerate(methods):
            covered = np.concatenate([coverage(*one[at, :2]) for one in found])
            widest = geometric_mean([one[at, 1].max(axis=1).mean() for one in found])
            under = f"{np.sum(covered < 0.88)} of {len(covered)}"
            row(f"`{method}`", n, mean_and_least(covered), under, f"{widest:.2g}")


TABLES = {
    "errors": errors_table,
    "coverage": coverage_table,
    "stopping": stopping_table,
    "runs": runs_table,
    "coordinates": coordinates_table,
    "rough": rough_table,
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
