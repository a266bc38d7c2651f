"""The model of a study file, with the keywords of `Study.run`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from sobol_dask.bases.projected import Projected
from sobol_dask.cli.studyfile.functions import load_function
from sobol_dask.cli.studyfile.mistakes import Mistake, under
from sobol_dask.cli.studyfile.schema import ModelTable, StudyTable
from sobol_dask.design import Design
from sobol_dask.models.command import Command
from sobol_dask.models.isolated import isolated
from sobol_dask.models.protocol import check_model


def build_model(table: StudyTable, design: Design, folder: Path) -> tuple[Any, dict[str, Any]]:
    if table.model is None:
        raise Mistake('is missing. Add [model], with function = "model.py:name".', "model")
    with under("model"):
        if table.model.function:
            with under("function"):
                model = load_function(table.model.function, folder)
        else:
            model = _build_command(table.model, table.run.given().get("cores"), folder)
        # Before there is a store, which would refuse the file once a misspelt input is mended.
        check_model(model, [item.name for item in design.inputs])
    coords = coordinates(table)
    options: dict[str, Any] = table.run.given() | {"vectorized": table.model.vectorized}
    if files := table.run.files:
        options["files"] = (
            {name: folder / Path(path).expanduser() for name, path in files.items()}
            if isinstance(files, dict)
            else [folder / Path(path).expanduser() for path in files]
        )
        with under("run", "files"):
            isolated(model, table.run.isolate, options["files"])
    if projection := table.projection:
        if projection.dim not in coords:
            advice = f"Give its grid under [coords], as {projection.dim} = {{ start = ... }}."
            raise Mistake(f"names no coordinate. {advice}", "projection", "dim")
        with under("projection"):
            model = Projected(
                model,
                projection.basis,
                coords=coords,
                dim=projection.dim,
                m=projection.m,
                interpolate=options.pop("interpolate", False),
            )
        return model, options
    return model, options | {"coords": coords or None}


def coordinates(table: StudyTable) -> dict[str, Any]:
    return {
        dim: (grid.points(), {"units": grid.units}) if grid.units else grid.points()
        for dim, grid in table.coords.items()
    }


def _build_command(table: ModelTable, cores: int | None, folder: Path) -> Callable[..., Any]:
    keywords = table.given(but=("command", "vectorized"))
    if table.parser:
        with under("parser"):
            keywords["parser"] = load_function(table.parser, folder)
    return Command(table.command or [], cores=cores, base_dir=folder, **keywords)
