"""Indices and their intervals against the number of samples."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import xarray as xr

from sobol_dask.errors import DefinitionError
from sobol_dask.report import curves, style
from sobol_dask.report.panels import Target, panels
from sobol_dask.report.view import check_order, selected
from sobol_dask.result import lookup

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_convergence(
    convergence: xr.Dataset,
    *,
    output: str | None = None,
    order: str = "total_order",
    inputs: str | Sequence[str] | None = None,
    ax: Target = None,
) -> "Axes":
    """Draw each generalized index, with its interval, as the number of samples grows.

    Parameters
    ----------
    convergence : xarray.Dataset
        What ``study.convergence()`` returns.
    output : str, optional
        Which output, if there are several.
    order : {"total_order", "first_order"}
        The index to draw.
    inputs : str or sequence of str, optional
        The inputs to draw. By default the leading ones are drawn in colour, the rest in grey.
    ax : Axes, optional
        Where to draw.

    Examples
    --------
    >>> import tempfile
    >>> import sobol_dask as sd
    >>> from matplotlib.figure import Figure
    >>> from scipy import stats
    >>> inputs = {"a": stats.uniform(0, 1), "b": stats.uniform(0, 1)}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study = sd.Study.create(f"{folder}/study.zarr", inputs, n=512, seed=0)
    ...     status = study.run(lambda a, b: a + 2 * b, vectorized=True, progress=False)
    ...     ax = sd.plot_convergence(study.convergence(), ax=Figure().add_subplot())
    >>> ax.get_xlabel()
    'samples, n'
    """
    output = _the_output(convergence, output)
    check_order(order, convergence)
    data = convergence.sel(output=output).sortby("n")
    last = data.isel(n=-1)
    if lookup.is_constant(last):
        raise DefinitionError(f"Cannot draw convergence: {output!r} is constant.")
    names = lookup.ranked(last, selected(last, inputs))
    (axes,) = panels(ax, (7.5, 3.8))
    sizes = data["n"].values
    entries = curves.lines(axes, sizes, data, order, names, apart=len(sizes) == 1)
    for line in axes.get_lines()[: len(style.PALETTE)]:
        line.set(marker="o", markersize=3)
    axes.set_xscale("log", base=2)
    ticks = sizes[:: -max(len(sizes) // 6, 1)]
    axes.set_xticks(ticks, [f"{n:,}" for n in ticks])
    axes.minorticks_off()
    axes.set_ylim(curves.index_limits(data.sel(input=names), order))
    confidence = convergence.attrs.get("confidence")
    level = f"{100 * confidence:.10g}% " if confidence else ""
    axes.set_ylabel(f"{style.measure_name(order, convergence)}, with {level}interval")
    axes.set_xlabel("samples, n")
    style.tidy(axes)
    style.title(axes, f"{output}: convergence")
    style.legend(axes, entries)
    return axes


def _the_output(convergence: xr.Dataset, output: str | None) -> str:
    if not isinstance(convergence, xr.Dataset) or not {"n", "output"} <= set(convergence.dims):
        raise DefinitionError(
            "plot_convergence draws the Dataset that study.convergence() returns."
        )
    outputs = lookup.labels(convergence, "output")
    if output is None and len(outputs) == 1:
        return outputs[0]
    if output is None or output not in outputs:
        raise DefinitionError(
            f"Say which output to draw: output= one of {lookup.listing(outputs)}."
        )
    return output
