"""The ``Result`` class, a thin front over the modules beside it."""

import os
import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import xarray as xr

from sobol_dask.result import contrasts, export, storage, summary
from sobol_dask.result.parts import Parts

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Result(Parts):
    """Sobol indices with their intervals. Printing one gives a ranked table.

    Attributes
    ----------
    generalized : xarray.Dataset
        One index for each whole output, with dimensions (output, input): ``first_order`` and
        ``total_order``, each with ``_low`` and ``_high`` for its interval, and the output's
        ``variance``. If they were asked for, also ``shapley``, and ``second_order`` over
        (input, other). A subset is one more input, such as ``"m+k"``. With a surrogate,
        ``surrogate_r2`` is the share of the variance that it explains, and ``unexplained`` the
        share of the widest interval that is due to the rest.
    per_coordinate : mapping of str to xarray.Dataset
        For each output, the same indices at every time or cell, with its ``mean`` and
        ``variance``, and ``constant`` where nothing varies.
    attrs : dict
        What was used: the estimator, ``n``, the seed, the confidence. ``notes`` repeats every
        warning that the analysis gave.
    covariance : xarray.DataArray or None
        Covariance of the generalized estimates, with dimensions
        (output, order, input, other_order, other).
    main_effects : mapping of str to xarray.Dataset
        For each output, its ``mean`` given the value of each leading input, with dimensions
        (input, input_level, ...). The levels' values are in ``input_value``, or for text in
        ``input_label``. They come from the surrogate, and are empty without one.
    cumulative : mapping of str to xarray.Dataset
        After ``analyze(cumulative="time")``, for each output along that dimension: the generalized
        indices (input, time) of the part up to each time, and its ``variance``.

    Examples
    --------
    >>> import sobol_dask as sd
    >>> from scipy import stats
    >>> inputs = {"a": stats.uniform(0, 1), "b": stats.uniform(0, 1)}
    >>> result = sd.sobol_indices(
    ...     lambda a, b: a + 2 * b, inputs, n=1024, seed=0, vectorized=True, progress=False
    ... )
    >>> result.to_dataframe().total_order.round(1).tolist()
    [0.2, 0.8]
    >>> (result.difference("b", "a").total_order_low > 0).item()  # b really matters more
    True
    >>> result.split("b").share.sel(part="alone").round(1).item()
    0.8
    """

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    def difference(self, a: str | Sequence[str], b: str | Sequence[str]) -> xr.Dataset:
        """The generalized indices of ``a`` minus those of ``b``, with intervals.

        Two estimates share their runs, so overlapping intervals do not settle which is larger.
        An interval for their difference does: ``a`` matters more if it lies above 0.

        Parameters
        ----------
        a, b : str or sequence of str
            An input, a group, or one of the study's subsets, as ``("m", "k")`` or ``"m+k"``.

        Returns
        -------
        xarray.Dataset
            ``first_order`` and ``total_order``, with ``_low`` and ``_high``, for each output.
        """
        return contrasts.difference(self, a, b)

    def interaction(self, u: str | Sequence[str], v: str | Sequence[str]) -> xr.Dataset:
        """The share of variance that ``u`` and ``v`` explain only together.

        This is S(u ∪ v) − S(u) − S(v), in closed indices. The study needs the union among its
        ``subsets``, or ``second_order=True``.

        Parameters
        ----------
        u, v : str or sequence of str
            Inputs, groups or subsets that have no member in common.

        Returns
        -------
        xarray.Dataset
            ``interaction``, with ``_low`` and ``_high``, for each output.
        """
        return contrasts.interaction(self, u, v)

    def split(self, u: str | Sequence[str]) -> xr.Dataset:
        """Split the variance three ways: ``u`` alone, all other inputs, and their interaction.

        Parameters
        ----------
        u : str or sequence of str
            An input, a group, or one of the study's subsets.

        Returns
        -------
        xarray.Dataset
            ``share``, with ``_low`` and ``_high``, and dimensions (output, part). The parts are
            ``"alone"``, ``"others"`` and ``"interaction"``, and their shares add up to 1.
        """
        return contrasts.split(self, u)

    def plot(
        self,
        kind: str | None = None,
        *,
        output: str | None = None,
        order: str | None = None,
        inputs: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> Any:
        """Draw a figure: by default the one that suits the output's shape.

        Parameters
        ----------
        kind : str, optional
            ``"bars"``, ranked; ``"curves"``, the indices along one dimension; ``"variance"`` along
            it, stacked by input; ``"cumulative"``, the indices up to each point of it; ``"maps"``,
            over two dimensions or on a mesh; ``"main_effects"``, the output against each input;
            ``"interactions"``, the second-order matrix; ``"spectrum"``, of a projected output; or
            ``"overview"``, every input against every output.
        output : str, optional
            Which output, if the figure suits several.
        order : {"first_order", "total_order", "shapley"}, optional
            The index to draw. Bars show all by default; curves and maps, the total.
        inputs : str or sequence of str, optional
            The inputs to draw. By default the leading ones are drawn in colour.
        at : mapping, optional
            Labels that cut a slice from the output, such as ``{"depth": 10}``. A number picks the
            nearest coordinate.
        ax : Axes or sequence of Axes, optional
            Where to draw. A figure of several panels divides one Axes, or takes one for each.

        Returns
        -------
        Axes or ndarray of Axes
            An array for maps, main effects, and the bars of several outputs.

        Notes
        -----
        Bars and the matrix stop at the 40 leading inputs, and maps at eight. In a series of more
        than 2,000 points, or a map of more than 500 a side, neighbours are pooled by their
        variance. So is a mesh over time, unless `at` picks a time. Curves are shaded where the
        variance is under 0.1% of its peak. The stacked variance draws negative shares as 0, and
        scales down shares that add up to more than 1. Names in a script that the font lacks need
        another ``rcParams["font.family"]``.
        """
        # The one call upwards. Importing matplotlib takes longer than most analyses.
        plot = pkgutil.resolve_name("sobol_dask.report.choose:plot")
        return plot(self, kind, output=output, order=order, inputs=inputs, at=at, ax=ax)

    def to_dataframe(self, output: str | None = None) -> pd.DataFrame:
        """The generalized indices, a row for each output and input.

        Parameters
        ----------
        output : str, optional
            Give this output's per-coordinate indices instead, a row for each input and coordinate.
        """
        return export.dataframe(self, output)

    def to_json(self, *, per_coordinate: bool = False) -> str:
        """The attributes and the generalized indices as strict JSON, with ``null`` for NaN.

        Parameters
        ----------
        per_coordinate : bool
            Add the indices of each coordinate.
        """
        return export.json_text(self, per_coordinate=per_coordinate)

    def save(self, path: str | os.PathLike[str], *, output: str | None = None) -> None:
        """Write a file in the format that its suffix names.

        An earlier result at ``path`` is replaced. Anything else there is left alone, with an error.

        Parameters
        ----------
        path : path
            ``.nc`` and ``.zarr`` hold the whole result, for :meth:`load`; a ``.zarr`` may be a
            URL. ``.json`` holds every index. ``.csv`` holds one table of :meth:`to_dataframe`.
        output : str, optional
            For ``.csv``: write this output's per-coordinate indices, not the generalized ones.
        """
        storage.save(self, path, output)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a result from NetCDF or zarr. From zarr, per-coordinate indices stay lazy.

        Parameters
        ----------
        path : path or URL
            A ``.nc`` or ``.zarr`` that `save` wrote. If it is damaged, `StoreError` is raised.
        """
        return cls(**vars(storage.load(path)))
