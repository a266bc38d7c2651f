"""Redo the numerical work of Gamboa, Janon, Klein and Lagnoux, beside the true values.

    python workflows/paper/reproduce.py [--out FOLDER] [--quick]

The folder gets the studies, the figures and tables.md. A second call reuses the runs.
"""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path

import figures
import models
import numpy as np
import xarray as xr

import sobol_dask as sd

PAPER_COVERAGE = {
    "Gaussian": {"x1": [0.97, 0.94, 0.97], "x2": [0.94, 0.93, 0.93]},
    "Uniform": {"x1": [1.00, 1.00, 1.00], "x2": [0.97, 0.98, 0.97]},
}
PAPER_SPRING = {
    "m": (0.0826, 0.0600, 0.1052),
    "c": (0.0020, -0.0181, 0.0222),
    "k": (0.2068, 0.1835, 0.2301),
    "l": (0.0561, 0.0328, 0.0794),
}
COVERAGE_SIZES = (100, 2000, 10_000)
ORDERS = ("first_order", "first_order_low", "first_order_high")


@dataclass(frozen=True)
class Settings:
    folder: Path
    trials: int
    n: int

    def outputs(self, name, model, inputs, n, *, sampler="sobol", **options):
        store = self.folder / f"{name}-{n}.zarr"
        study = sd.Study.create(store, inputs, n=n, seed=0, sampler=sampler)
        study.run(model, vectorized=True, **options)
        return study.outputs


def analyze(outputs, **options):
    """By the paper's estimator, whose numbers stay the same from release to release."""
    return sd.analyze(outputs, estimator="janon", **options)


def table(title, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def interval(value, low, high):
    return f"{value:z.4f} [{low:z.4f}, {high:z.4f}]"


def estimate(indices, name):
    return interval(*(indices[order].sel(input=name).item() for order in ORDERS))


def first_example(settings):
    """The toy for every (a, b), from one study: each is an expression of the same three terms."""

    def terms(x1, x2):
        return {"first": x1, "second": x2, "product": x1 * x2}

    x = settings.outputs("terms", terms, models.GAUSSIAN, settings.n).load()
    grid = np.arange(-2.875, 3, 0.25)
    a, b = xr.DataArray(grid, {"a": grid}), xr.DataArray(grid, {"b": grid})
    x = x.chunk(sample=1024)
    upper, lower = (
        x["first"] + x["product"] + x.second,
        a * x["first"] + b * x["product"] + x.second,
    )
    y = xr.concat(xr.broadcast(upper, lower), "component", coords="minimal", compat="override")
    with warnings.catch_warnings():
        # ‖Y‖² is a quartic of Gaussians, too heavy-tailed for intervals. Only estimates are used.
        warnings.simplefilter("ignore", sd.SobolDaskWarning)
        of_norm = analyze((y**2).sum("component")).per_coordinate["y"].first_order
        each = analyze(y.rename("y")).per_coordinate["y"]
    # A generalized index is the mean of its coordinates' indices, weighted by their variances.
    generalized = each.first_order.weighted(each.variance).mean("component")
    leads = [s.sel(input="x1") - s.sel(input="x2") for s in (of_norm, generalized)]
    figures.regions(*leads, settings.folder / "paper-regions.png")
    rules = {
        "‖Y‖²": ("(a − 1)(a³ + a² + 5a + 5 − 4b) ≥ 0", (a - 1) * (a**3 + a**2 + 5 * a + 5 - 4 * b)),
        "Y, generalized": ("a² ≥ 1", a**2 - 1),
    }
    rows = [
        [output, text, f"{int(((lead >= 0) == (true >= 0)).sum())} of {lead.size}"]
        for (output, (text, true)), lead in zip(rules.items(), leads, strict=True)
    ]
    return table(
        "Where x1 matters more than x2", ["Output", "Paper and truth", "Ours agrees at"], rows
    )


def second_example(settings):
    y = settings.outputs(
        "polar", models.polar, models.POLAR, settings.n, coords={"axis": ["x", "y"]}
    ).y
    result, of_norm = analyze(y), analyze((y**2).sum("axis")).generalized
    each = result.per_coordinate["y"]
    cases = [
        ("first coordinate", each.sel(axis="x"), ["0.52", "0.36"], models.POLAR_INDICES),
        ("second coordinate", each.sel(axis="y"), ["0.52", "0.36"], models.POLAR_INDICES),
        ("Y, generalized", result.generalized, ["", ""], models.POLAR_INDICES),
        ("‖Y‖²", of_norm, ["1", "0"], [1, 0]),
    ]
    rows = [
        [output, name, paper[i], estimate(ours, name), f"{true[i]:.4f}"]
        for output, ours, paper, true in cases
        for i, name in enumerate(models.POLAR)
    ]
    return table("Polar coordinates", ["Output", "Input", "Paper", "Ours", "True"], rows)


def matrix_example(settings):
    outputs = settings.outputs("toy", models.toy, models.GAUSSIAN, settings.n)
    s, t = analyze(outputs).generalized, sd.matrix_indices(outputs)
    true = zip(
        models.GAUSSIAN, models.TOY_INDICES["Gaussian"], models.TOY_MATRIX_INDICES, strict=True
    )
    rows = [
        [name, estimate(s, name), f"{a:.4f}", estimate(t, name), f"{b:.4f}"] for name, a, b in true
    ]
    return table(
        "S and T on the Gaussian toy", ["Input", "S, ours", "S, true", "T, ours", "T, true"], rows
    )


def independent_toy(settings, case):
    inputs = {"Gaussian": models.GAUSSIAN, "Uniform": models.UNIFORM}[case]
    n = settings.trials * max(COVERAGE_SIZES)
    return settings.outputs(case.lower(), models.toy, inputs, n, sampler="random")


def coverage(outputs, n, trials, truth):
    """Random samples are independent, so each stretch of one long study is a trial."""
    hits = []
    for start in range(0, n * trials, n):
        trial = outputs.isel(sample=slice(start, start + n))
        with warnings.catch_warnings():
            # A trial counts whether or not it cautions against its own intervals.
            warnings.simplefilter("ignore", sd.SobolDaskWarning)
            s = analyze(trial, per_coordinate=False).generalized
        hits.append((s.first_order_low.values <= truth) & (truth <= s.first_order_high.values))
    return np.mean(hits, axis=(0, 1))


def coverage_table(settings):
    rows = []
    for case, paper in PAPER_COVERAGE.items():
        outputs, truth = independent_toy(settings, case).load(), models.TOY_INDICES[case]
        ours = np.array([coverage(outputs, n, settings.trials, truth) for n in COVERAGE_SIZES])
        for i, name in enumerate(paper):
            cells = [f"{a:.2f} / {b:.3f}" for a, b in zip(paper[name], ours[:, i], strict=True)]
            rows.append([case, name, f"{truth[i]:.4f}", *cells])
    title = f"Coverage of 95% intervals: paper (100 trials) / ours ({settings.trials} trials)"
    return table(
        title, ["Case", "Input", "True index", *(f"N = {n}" for n in COVERAGE_SIZES)], rows
    )


def sample_sizes(settings):
    outputs = independent_toy(settings, "Uniform").isel(sample=slice(10_000))
    options = {"rho": models.TOY_RHO, "tolerance": np.arange(1, 31) / 100}
    estimated = sd.concentration_bounds(outputs, **options)
    exact = sd.concentration_bounds(outputs, variance=models.TOY_VARIANCE, **options)
    figures.sample_sizes(estimated, exact, settings.folder / "paper-sample-sizes.png")
    rows = [
        [
            t,
            *(f"{bounds.n_bound.sel(error=t).item():.2e}" for bounds in (estimated, exact)),
            *(f"{n:.0f}" for n in estimated.n_asymptotic.sel(error=t, order="first_order").values),
        ]
        for t in (0.01, 0.05, 0.1, 0.2)
    ]
    header = [
        "Error t",
        "Bound, estimated V",
        "Bound, true V",
        "Normal limit, x1",
        "Normal limit, x2",
    ]
    return table("Smallest N for an error under t, with probability 95%", header, rows)


def mass_spring(settings):
    options = {"coords": {"time": models.TIME}}
    random = settings.outputs(
        "spring-random", models.spring, models.SPRING, 2000, sampler="random", **options
    )
    result = analyze(random)
    effects, variance = models.spring_variances()
    figures.per_time(
        result.per_coordinate["y"], effects / variance, settings.folder / "paper-per-time.png"
    )
    truth = effects.sum("time") / variance.sum()
    rows = [
        [
            name,
            interval(*paper),
            estimate(result.generalized, name),
            f"{truth.sel(input=name).item():.4f}",
        ]
        for name, paper in PAPER_SPRING.items()
    ]
    header = ["Input", "Paper", "Ours", "True"]
    return table("Generalized indices of the mass on a spring", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("paper-results"), help="where to write")
    parser.add_argument("--quick", action="store_true", help="fewer trials and samples")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    settings = Settings(arguments.out, *((20, 2**12) if arguments.quick else (500, 2**16)))
    parts = [
        first_example,
        second_example,
        matrix_example,
        coverage_table,
        sample_sizes,
        mass_spring,
    ]
    tables = "\n".join(part(settings) for part in parts)
    (arguments.out / "tables.md").write_text(tables, encoding="utf-8")
    print(tables)


if __name__ == "__main__":
    main()
