"""Pick the figure that suits a result, or say why the one that was asked for cannot be drawn."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from sobol_dask.errors import DefinitionError
from sobol_dask.report import curves, effects, interactions, maps, overview, ranking
from sobol_dask.report.panels import Target
from sobol_dask.report.view import View, check_order, selected, view_of
from sobol_dask.result import Result, geometry, lookup

FIGURES: dict[str, Callable[[View, Target], Any]] = {
    "bars": lambda view, target: ranking.bars([view], target)[0],
    "curves": curves.index_curves,
    "variance": curves.stacked_variance,
    "cumulative": curves.cumulative,
    "maps": maps.maps,
    "main_effects": effects.main_effects,
    "interactions": interactions.interactions,
    "spectrum": curves.spectrum,
}
_DIMENSIONS = {"curves": 1, "variance": 1, "maps": 2}
OVERVIEW = "overview"  # The one figure that is of all outputs.
_MOST_PANELS = 6  # outputs that get bars by default


def plot(
    result: Result,
    kind: str | None,
    *,
    output: str | None = None,
    order: str | None = None,
    inputs: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    ax: Target = None,
) -> Any:
    if kind is not None and kind not in (kinds := [*FIGURES, OVERVIEW]):
        raise DefinitionError(f"There is no figure {kind!r}. Choose from {lookup.listing(kinds)}.")
    check_order(order, result.generalized)
    outputs = _candidates(result, at) if output is None else [output]
    if kind == OVERVIEW or (kind is None and not at and len(outputs) > _MOST_PANELS):
        if output is not None or at:
            raise DefinitionError("The overview is of whole outputs, and all of them.")
        names = None if inputs is None else selected(result.generalized, inputs)
        return overview.overview(result, ax, order, names)
    views = {name: view_of(result, name, order=order, inputs=inputs, at=at) for name in outputs}
    if kind is None:
        kind = suited(views[outputs[0]]) if len(views) == 1 else "bars"
    obstacles = {name: obstacle(kind, view, sliced=bool(at)) for name, view in views.items()}
    fitting = [name for name, reason in obstacles.items() if reason is None]
    if not fitting:
        reasons = " ".join(f"{name!r} {reason}" for name, reason in obstacles.items())
        raise DefinitionError(f"Cannot draw {kind!r}: {reasons}")
    if len(fitting) == 1:
        return FIGURES[kind](views[fitting[0]], ax)
    if kind == "bars":
        return ranking.bars([views[name] for name in fitting], ax)
    raise DefinitionError(f"Say which output to draw: output= one of {lookup.listing(fitting)}.")


def suited(view: View) -> str:
    if lookup.is_constant(view.generalized):
        return "bars"
    if view.dims == ("basis",):
        return "spectrum"
    if view.dims and maps.has_map(view.field, view.dims):
        return "maps"
    return "curves" if len(view.dims) == 1 and not on_a_mesh(view) else "bars"


def on_a_mesh(view: View) -> bool:
    """Tell an output whose nodes lie in a plane or in space, and so in no order."""
    nodes = None if view.per_coordinate is None else geometry.nodes_of(view.field)
    return nodes is not None and len(nodes.axes) > 1


def obstacle(kind: str, view: View, *, sliced: bool = False) -> str | None:
    """The end of a sentence on why this figure cannot be drawn, or None if it can."""
    if kind in ("bars", "interactions") and sliced and view.dims:
        return f"needs a label in at= for {lookup.listing(view.dims)} too, or no at= at all."
    if kind == "bars":
        return None
    if lookup.is_constant(view.generalized):
        return "is constant, so it has no indices."
    if kind == "interactions":
        if "second_order" in view.generalized:
            return None
        return "has no second-order indices. Add them with study.extend(second_order=True)."
    if kind == "cumulative":
        return (
            None
            if view.cumulative
            else 'has no cumulative indices. Analyse with cumulative="time", and take no slice.'
        )
    if kind == "main_effects":
        if effects.shown(view):
            return None
        return 'has no main effects of these inputs. estimator="surrogate" gives the leading ones.'
    if kind == "variance" and view.generalized.attrs.get("dependence"):
        return "has inputs that depend on each other, whose first-order shares overlap."
    if view.per_coordinate is None:
        return "has no per-coordinate indices."
    if kind == "spectrum":
        return None if "basis" in view.dims else "has no `basis` dimension. sd.project makes one."
    if kind == "variance" and set(view.names) & set(lookup.subsets(view.generalized)):
        return "cannot be stacked by subsets, as their shares overlap."
    wanted = _DIMENSIONS[kind]
    if maps.has_map(view.field, view.dims) if kind == "maps" else len(view.dims) == wanted:
        return None
    if kind == "maps" and on_a_mesh(view):
        return "has its nodes in three dimensions. Analyse those of one plane or surface."
    mend = " Cut a slice with at={dimension: label}." if len(view.dims) > wanted else ""
    return f"varies along {lookup.listing(view.dims)}, and the figure takes {wanted}.{mend}"


def _candidates(result: Result, at: Mapping[str, Any] | None) -> list[str]:
    """Every output, or those with the dimensions that ``at`` cuts."""
    outputs = lookup.labels(result.generalized, "output")
    if not at:
        return outputs
    fields = result.per_coordinate
    return [name for name in fields if set(at) <= set(fields[name].dims)] or outputs[:1]
