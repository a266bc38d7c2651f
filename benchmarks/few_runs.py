"""Indices from a few hundred runs: errors against peers, coverage, budgets, time and memory.

The true indices come from 4,096 fully paired samples of another seed, whose estimate is unbiased,
and are checked against Saltelli's formulas on the same runs.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
from scipy import stats

import sobol_dask as sd
from benchmarks.many_inputs import HELD_OUT, NEAR, TUNING, cascade, numbered
from benchmarks.release import CACHE, here, in_the_release
from sobol_dask.design import Design
from sobol_dask.design.sampled import Sampled
from sobol_dask.methods import budget
from tests.support import ROOT, runs_of

CASES = TUNING | HELD_OUT
ORDERS = ("first_order", "total_order")
RUNS, TARGET = 256, 0.05
warnings.simplefilter("ignore")


def ends(result):
    """The values, the lower and the upper ends, each (order, input)."""
    indices = result.generalized.isel(output=0)
    return np.array([[indices[x + end].values for x in ORDERS] for end in ("", "_low", "_high")])


def analyze(outputs, **options):
    return sd.analyze(outputs, per_coordinate=False, **options)


@cache
def truth(name):
    file, case = CACHE / f"{name}.npy", CASES[name]
    if not file.exists():
        outputs = runs_of(case.model, case.inputs, 4096, seed=10**6)
        values, _, _ = ends(analyze(outputs, estimator="surrogate"))
        _, low, high = ends(analyze(outputs, estimator="saltelli", confidence=0.9999))
        assert ((low - 1e-4 <= values) & (values <= high + 1e-4)).all(), name
        CACHE.mkdir(exist_ok=True)
        np.save(file, values)
    return np.load(file)


def plain_runs(name, seed, rows="sobol", n=RUNS):
    """Outputs, with their unit points. Latin hypercube rows come as if from elsewhere."""
    case = CASES[name]
    if rows != "latin":
        outputs = runs_of(case.model, case.inputs, n, paired=0, seed=seed, sampler=rows)
        return outputs, Sampled.from_attrs(outputs["sample"].attrs).unit[0]
    design = Design.define(case.inputs, seed=seed)
    unit = stats.qmc.LatinHypercube(design.width, seed=seed).random(n)[None]
    outputs = runs_of(case.model, case.inputs, n, paired=0)
    outputs["y"].values[0] = case.model(**design.values(design.codes(unit.repeat(2, 0)), 0))
    outputs["sample"].attrs = Sampled(design, n, unit).attrs()
    return outputs, unit[0]


def components(y, share=0.999):
    centred = y.reshape(len(y), -1) - y.reshape(len(y), -1).mean(axis=0)
    scores, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    count = min(np.searchsorted(np.cumsum(sizes**2) / np.sum(sizes**2), share) + 1, 20)
    return scores[:, :count] * sizes[:count]


def lars(name, unit, y, degree):
    """OpenTURNS' sparse chaos on principal components, in each input's own polynomials."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    names = [getattr(getattr(x, "dist", None), "name", "") for x in CASES[name].inputs.values()]
    normal = np.isin(names, ("norm", "lognorm"))
    x, scores = np.where(normal, stats.norm.ppf(unit), 2 * unit - 1), components(y)
    law = ot.JointDistribution([ot.Normal() if flag else ot.Uniform() for flag in normal])
    order = ot.HyperbolicAnisotropicEnumerateFunction(len(normal), 0.75)
    families = [ot.HermiteFactory() if flag else ot.LegendreFactory() for flag in normal]
    basis = ot.OrthogonalProductPolynomialFactory(families, order)
    size = order.getBasisSizeFromTotalDegree(degree)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    strategies = ot.FixedStrategy(basis, size), ot.LeastSquaresStrategy(selection)
    algorithm = ot.FunctionalChaosAlgorithm(ot.Sample(x), ot.Sample(scores), law, *strategies)
    algorithm.run()
    found = algorithm.getResult()
    used = np.array([list(order(i)) for i in found.getIndices()]) > 0
    energy = np.square(found.getCoefficients()).sum(axis=1) * used.any(axis=1)
    return np.array([energy @ (used & (used.sum(1) == 1)[:, None]), energy @ used]) / energy.sum()


def lars_degree(name):
    """Higher where the inputs are few, so that there are from 300 to 1,400 candidates."""
    inputs = len(CASES[name].inputs)
    return 3 if inputs > 15 else 4 if inputs > 10 else 5


def rbd_fast(unit, y):
    from SALib.analyze import rbd_fast

    scores, p = components(y), unit.shape[1]
    problem = {"num_vars": p, "names": list(map(str, range(p)))}
    first = [rbd_fast.analyze(problem, unit, score, num_resamples=2)["S1"] for score in scores.T]
    return np.average(first, axis=0, weights=scores.var(axis=0))


def rms(errors):
    return np.sqrt(np.mean(np.square(errors), axis=(0, -1)))


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def one_comparison(name, seed):
    outputs, unit = plain_runs(name, seed)
    y = outputs.y.values[0]
    file = CACHE / f"{name}-lars-{seed}.npy"  # That fit can take minutes.
    if not file.exists():
        np.save(file, lars(name, unit, y, lars_degree(name)))
    found = [ends(analyze(outputs))[0], np.load(file)]
    return np.array([*found, [rbd_fast(unit, y)] * 2]) - truth(name)


def errors(names, seeds, each):
    print("| Model | Inputs | Kind | sobol-dask | OpenTURNS LARS | Ratio | RBD-FAST, first order |")
    print("|---|--:|---|--:|--:|--:|--:|")
    ratios, pooled = [], []
    for name in names:
        found = list(each(partial(one_comparison, name), range(seeds)))
        # The median seed, since a peer's fit that fails once would decide a mean.
        ours, theirs, fast = np.median([rms([one]) for one in found], axis=0)
        ratios.append(ours / theirs)
        pooled.append(rms(found)[0] / rms(found)[1])
        pairs = (" / ".join(f"{x:.2g}" for x in both) for both in (ours, theirs, ratios[-1]))
        about = f"{name} | {len(CASES[name].inputs)} | {CASES[name].kind}"
        print(f"| {about} | {' | '.join(pairs)} | {fast[0]:.2g} |", flush=True)
    first, total = map(geometric_mean, np.transpose(ratios))
    print(f"\nGeometric mean: {geometric_mean(ratios):.2f} ({first:.2f} first, {total:.2f} total)")
    print(f"With all seeds pooled: {geometric_mean(pooled):.2f}\n")


def spend(name, seed, runs, half_width=None):
    """Do what `budget=` does, in memory, and return the last result."""
    case, arms = CASES[name], len(CASES[name].inputs) + 2
    size = budget.Size(budget.first_size(runs, arms, half_width is not None), 0, arms)

    @cache
    def result_of(n, paired):
        return analyze(runs_of(case.model, case.inputs, n, paired=paired, seed=seed))

    while True:
        result = result_of(size.n, size.paired)
        following = budget.decide(size, result_of, budget=runs, half_width=half_width)
        if following == size:
            return result
        size = following


def as_a_table(name, seed):
    """Random rows whose distributions are not declared, and so are taken from the columns."""
    case, design = CASES[name], Design.define(CASES[name].inputs, sampler="random", seed=seed)
    columns = design.values(design.codes(design.unit_points(RUNS)), 0)
    return sd.from_runs(columns, case.model(**columns))


def one_interval(name, rows, seed):
    if rows == "budget":
        result = spend(name, seed, 800, TARGET)
    elif rows == "table":
        result = analyze(as_a_table(name, seed))
    else:
        result = analyze(plain_runs(name, seed, rows)[0])
    return ends(result), result.attrs["runs"]


def coverage(names, seeds, each, kinds=("sobol", "random", "latin", "table", "budget")):
    print(
        "| Rows | Model | Seeds | Runs | Coverage | Worst | Under 0.88 | Widest, ± | Over error |"
    )
    print("|---|---|--:|--:|--:|--:|--:|--:|--:|")
    for rows in kinds:
        for name in names:
            tried = each(partial(one_interval, name, rows), range(seeds))
            # A table whose columns are wrongly taken for dependent has other indices.
            found, runs = zip(
                *(x for x in tried if x[0][0].shape == truth(name).shape), strict=True
            )
            values, low, high = np.swapaxes(found, 0, 1)
            covered = ((low <= truth(name) + 1e-9) & (truth(name) - 1e-9 <= high)).mean(axis=0)
            half, error = (high - low) / 2, rms(values - truth(name))
            print(
                f"| {rows} | {name} | {len(runs)} | {np.median(runs):,.0f} | {covered.mean():.3f} "
                f"| {covered.min():.2f} | {(covered < 0.88).sum()} of {covered.size} "
                f"| {np.median(half.max(axis=(1, 2))):.3f} "
                f"| {np.sqrt(np.mean(half**2) / np.mean(error**2)):.1f} |",
                flush=True,
            )
    print()


def salib_runs(name, seed):
    """The fewest runs, by doubling, at which SALib's intervals are all within the target.

    It has no generalized index. So these are its formulas and its bootstrap, on summed terms.
    """
    case, n = CASES[name], 64
    while True:
        outputs = runs_of(case.model, case.inputs, n, seed=seed)
        _, low, high = ends(analyze(outputs, estimator="saltelli", interval="bootstrap"))
        if (widest := (high - low).max() / 2) <= 1.5 * TARGET:
            return n * (widest / TARGET) ** 2 * outputs.sizes["arm"]
        n *= 2


def one_budget(name, seed):
    result = spend(name, seed, 20_000, TARGET)
    return result.attrs["runs"], salib_runs(name, seed)


RELEASED = """
import json, sys, warnings, numpy as np
from benchmarks.many_inputs import HELD_OUT, TUNING
from sobol_dask.analysis import analyze_with_design
from sobol_dask.design import Design
from tests.support import outputs_of
warnings.simplefilter("ignore")
case, n, widths = (TUNING | HELD_OUT)[sys.argv[1]], int(sys.argv[2]), []
for seed in range(int(sys.argv[3])):
    design = Design.define(case.inputs, seed=seed)
    outputs = outputs_of(case.model, case.inputs, n, seed=seed)
    options = {"estimator": "surrogate", "per_coordinate": False}
    x = analyze_with_design(outputs, design, design.unit_points(n), **options).generalized
    widths.append(max(float((x[o + "_high"] - x[o]).max()) for o in ("first_order", "total_order")))
print(json.dumps(widths))
"""


def one_width(name, runs, seed):
    result = spend(name, seed, runs)
    return budget.half_widths(result).max(), result.attrs["n"], result.attrs["paired"]


def budgets(names, seeds, each):
    print(f"| Model | Runs to ±{TARGET} | SALib's formulas | Ratio |\n|---|--:|--:|--:|")
    for name in names:
        if CASES[name].kind == "smooth":
            ours, theirs = np.median(list(each(partial(one_budget, name), range(seeds))), axis=0)
            print(f"| {name} | {ours:,.0f} | {theirs:,.0f} | 1/{theirs / ours:.0f} |", flush=True)
    print("\n| Model | Runs | Samples, paired | Widest, ± | Release 0.1's surrogate | Ratio |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in names:
        for n in (64, 128) if len(CASES[name].inputs) > 12 else (64, 128, 512):
            runs = n * (len(CASES[name].inputs) + 2)
            ours, samples, paired = np.median(
                list(each(partial(one_width, name, runs), range(seeds))), axis=0
            )
            theirs = np.median(in_the_release(RELEASED, name, n, seeds))
            print(
                f"| {name} | {runs:,} | {samples:,.0f}, {paired:,.0f} | {ours:.4f} | {theirs:.4f} "
                f"| {ours / theirs:.2f} |",
                flush=True,
            )
    print()


DEMO = """
import json, sys, time, sobol_dask as sd
study, seconds = sd.Study.open(sys.argv[1]), []
for _ in range(5):
    start = time.perf_counter()
    study.analyze()
    seconds.append(time.perf_counter() - start)
print(json.dumps(min(seconds)))
"""


def timed(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def speed(names, seeds, each):
    print("| Runs | Inputs | Times | Seconds | Peak, MB |\n|--:|--:|--:|--:|--:|")
    inputs = numbered(25, NEAR)
    for n, times in ((RUNS, 800), (10 * RUNS, 800), (RUNS, 8000)):
        outputs = runs_of(partial(cascade, times), inputs, n, paired=0)
        seconds = min(timed(partial(sd.analyze, outputs)) for _ in range(2))
        tracemalloc.start()
        sd.analyze(outputs)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"| {n:,} | 25 | {times:,} | {seconds:.2f} | {peak / 1e6:.0f} |", flush=True)
    outputs = runs_of(partial(cascade, 800), inputs, RUNS, paired=0)
    unit = Sampled.from_attrs(outputs["sample"].attrs).unit[0]
    CASES["timed"] = type(CASES["cascade"])(cascade, inputs, "smooth")
    fit = partial(lars, "timed", unit, outputs.y.values[0], 3)
    print(f"\nOpenTURNS' fit of the first: {min(timed(fit) for _ in range(2)):.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        study = ROOT / "workflows/mass_spring/study.toml"
        command = [sys.executable, "-m", "sobol_dask", "run", study, "--store", f"{folder}/s.zarr"]
        subprocess.run(command, check=True, capture_output=True)
        now = here(DEMO, f"{folder}/s.zarr")
        then = in_the_release(DEMO, f"{folder}/s.zarr")
    print(f"The demo's analysis: {now:.2f} s, against {then:.2f} s in 0.1: {now / then:.1f}x\n")


def main(argv=None):
    parts = {
        "errors": (errors, 10),
        "coverage": (coverage, 50),
        "budgets": (budgets, 5),
        "speed": (speed, 0),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--models", nargs="+", default=list(HELD_OUT), choices=list(CASES))
    parser.add_argument(
        "--rows", nargs="+", help="for coverage: sobol, random, latin, table, budget"
    )
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="a little, to see that it runs")
    arguments = parser.parse_args(argv)
    if arguments.quick:
        arguments.parts, arguments.models, arguments.seeds = ["coverage"], ["reservoir"], 2
    for name in arguments.models:
        truth(name)
    with ProcessPoolExecutor(arguments.processes) as pool:
        for part in arguments.parts or parts:
            function, seeds = parts[part]
            more = {"kinds": arguments.rows} if arguments.rows and part == "coverage" else {}
            function(arguments.models, arguments.seeds or seeds, pool.map, **more)


if __name__ == "__main__":
    main()
