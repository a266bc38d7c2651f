"""Analysis of mass-spring outputs that are in memory, against other tools on the same outputs.

Each tool gives first-order and total indices at every time, with intervals if it has them. A peer
that is not installed is reported as not run.
"""

import argparse
import importlib.util
import time
import warnings

import numpy as np
from scipy import stats

import sobol_dask as sd
from tests.reference import REFERENCES, TIME, mass_spring
from tests.support import outputs_of, runs_of

INPUTS = REFERENCES["mass_spring"].inputs
PROBLEM = {
    "num_vars": len(INPUTS),
    "names": list(INPUTS),
    "bounds": [list(distribution.support()) for distribution in INPUTS.values()],
}
RESAMPLES = 100

# Each function below lays the outputs (arm, sample, time) out as its tool wants them, which is
# not timed. It returns the call that is, and that call returns the total indices (input, time).


def ours(outputs, estimator):
    return lambda: sd.analyze(outputs, estimator=estimator).per_coordinate["y"].total_order.values


def with_scipy(y):
    by_time = np.ascontiguousarray(y.transpose(0, 2, 1))
    arms = {"f_A": by_time[0], "f_B": by_time[1], "f_AB": by_time[2:]}
    return lambda: stats.sobol_indices(func=dict(arms), n=y.shape[1]).total_order.T


def interleaved(y):
    """One block of rows for each sample: A, AB..., B."""
    return y[[0, *range(2, len(y)), 1]].transpose(1, 0, 2).reshape(-1, y.shape[2])


def with_jaxgsa(y):
    import jax

    jax.config.update("jax_enable_x64", True)
    import jaxgsa

    problem = jaxgsa.Problem.from_dict(
        dict(zip(INPUTS, map(tuple, PROBLEM["bounds"]), strict=True))
    )
    design = jaxgsa.sobol.sample(
        problem, base_n=y.shape[1], calc_second_order=False, seed=0, verbose=False
    )
    rows = jax.numpy.asarray(interleaved(y))

    def call():
        result = jaxgsa.sobol.analyze(design, rows, n_bootstrap=RESAMPLES, key=0, verbose=False)
        jax.block_until_ready([result.S1_conf, result.ST_conf])
        return np.asarray(result.ST).T

    return call


def with_salib(y):
    from SALib.analyze import sobol

    series = np.ascontiguousarray(interleaved(y).T)
    options = {"calc_second_order": False, "num_resamples": RESAMPLES, "seed": 1}
    return lambda: np.transpose([sobol.analyze(PROBLEM, one, **options)["ST"] for one in series])


def with_openturns(y):
    import openturns as ot

    arms, n, times = y.shape
    marginals = [ot.Uniform(*bounds) for bounds in PROBLEM["bounds"]]
    design = ot.SobolIndicesExperiment(ot.JointDistribution(marginals), n).generate()
    rows = ot.Sample(y.reshape(arms * n, times))

    def call():
        algorithm = ot.JansenSensitivityAlgorithm(design, rows, n)
        algorithm.setUseAsymptoticDistribution(False)
        algorithm.setBootstrapSize(RESAMPLES)
        algorithm.getFirstOrderIndicesInterval()
        algorithm.getTotalOrderIndicesInterval()
        return np.transpose([algorithm.getTotalOrderIndices(at) for at in range(times)])

    return call


PEERS = [
    ("scipy.stats.sobol_indices", "scipy", with_scipy, "none"),
    ("jaxgsa, warm, float64", "jaxgsa", with_jaxgsa, f"{RESAMPLES} resamples"),
    ("SALib, a loop over times", "SALib", with_salib, f"{RESAMPLES} resamples"),
    ("OpenTURNS", "openturns", with_openturns, f"{RESAMPLES} resamples, generalized only"),
]


def best_time(call, repeats):
    """The shortest of several calls, and the result. A tool that takes long is called once."""
    times = []
    while len(times) < repeats and not (times and min(times) > 20):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return min(times), result


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small size, to see that it runs")
    parser.add_argument("--skip", nargs="*", default=[], choices=[peer[1] for peer in PEERS])
    arguments = parser.parse_args(argv)
    n, times, repeats = (256, TIME[::40], 2) if arguments.quick else (4096, TIME, 7)
    outputs = outputs_of(lambda **inputs: mass_spring(**inputs, t=times), INPUTS, n)
    y = outputs.y.values
    print(
        f"Mass-spring in memory: n = {n}, {len(y)} arms, {len(times)} times, "
        f"{y.nbytes / 1e6:.1f} MB.\n"
    )
    print("| Tool | Intervals | Seconds | Over `saltelli` | Largest difference in a total index |")
    print("|---|---|--:|--:|--:|")
    base, expected = best_time(ours(outputs, "saltelli"), repeats)

    def report(tool, intervals, seconds, totals):
        difference = np.abs(totals - expected).max()
        print(
            f"| {tool} | {intervals} | {seconds:.3g} | {seconds / base:.1f} | {difference:.0e} |",
            flush=True,
        )

    report("sobol-dask, `saltelli`", "asymptotic", base, expected)
    for estimator in ("auto", "janon"):
        timed = best_time(ours(outputs, estimator), repeats)
        report(f"sobol-dask, `{estimator}`", "asymptotic", *timed)
    with_inputs = runs_of(lambda **inputs: mass_spring(**inputs, t=times), INPUTS, n)
    timed = best_time(ours(with_inputs, "auto"), repeats)
    report("sobol-dask, `auto` with the inputs: the surrogate", "asymptotic", *timed)
    for tool, module, prepare, intervals in PEERS:
        if module in arguments.skip or importlib.util.find_spec(module) is None:
            print(f"| {tool} | {intervals} | not run | | |")
            continue
        with warnings.catch_warnings(action="ignore"):
            report(tool, intervals, *best_time(prepare(y), repeats))


if __name__ == "__main__":
    main()
