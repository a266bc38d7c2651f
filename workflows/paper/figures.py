"""The paper's three figures, each with the true values drawn in."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

BLUE, ORANGE, PALE = "#0072b2", "#d55e00", "#a6cee3"


def regions(of_norm, generalized, path):
    """Shade where x1 is estimated to matter more than x2, given each difference (a, b)."""
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    a = np.linspace(-3.25, 3.25, 200)
    for axes, lead, title in (
        (left, of_norm, "First-order indices of ‖Y‖²"),
        (right, generalized, "Generalized indices of Y"),
    ):
        shaded = np.ma.masked_less(lead.transpose("b", "a").values, 0)
        axes.pcolormesh(lead["a"], lead["b"], shaded * 0, cmap="Paired", vmin=0, vmax=1)
        axes.set(title=title, xlabel="a", xlim=axes.get_xlim(), ylim=axes.get_ylim())
        axes.axvline(1, color="black", linewidth=1)
    left.plot(a, (a**3 + a**2 + 5 * a + 5) / 4, color="black", linewidth=1)
    right.axvline(-1, color="black", linewidth=1)
    left.set_ylabel("b")
    handles = [Patch(color=PALE), Line2D([], [], color="black", linewidth=1)]
    labels = ["x1 matters more, as estimated", "true boundary"]
    figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=80)


def sample_sizes(estimated, exact, path):
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    t = exact["error"]
    axes.semilogy(t, exact.n_bound, color="black", linewidth=1, label="bound, true V")
    axes.semilogy(t, estimated.n_bound, "o", color=BLUE, markersize=4, label="bound, estimated V")
    for name, style in (("x1", "-"), ("x2", "--")):
        normal = estimated.n_asymptotic.sel(order="first_order", input=name)
        axes.semilogy(t, normal, style, color=ORANGE, label=f"normal limit, {name}")
    axes.set(xlabel="error t", ylabel="smallest N with P(|error| ≥ t) ≤ 5%")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=80)


def per_time(indices, truth, path):
    figure = Figure(figsize=(9, 7), layout="constrained")
    rows = figure.subplots(truth.sizes["input"], sharex=True, sharey=True)
    for axes, name in zip(rows, truth["input"].values, strict=True):
        ours, t = indices.sel(input=name), indices["time"]
        axes.fill_between(
            t, ours.first_order_low, ours.first_order_high, color=PALE, label="95% interval"
        )
        axes.plot(t, ours.first_order, color=BLUE, linewidth=1, label="estimate")
        axes.plot(t, truth.sel(input=name), color="black", linewidth=0.6, label="true")
        axes.set(ylabel=f"first order, {name}", xlim=(0, 40))
    rows[1].legend(ncols=3, frameon=False, loc="upper right")
    rows[-1].set_xlabel("time [s]")
    figure.savefig(path, dpi=80)
