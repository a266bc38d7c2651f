"""A checked study file, and the study and options that it stands for."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from sobol_dask.cli.studyfile.fields import first_mistake
from sobol_dask.cli.studyfile.inputs import path_beside, read_input
from sobol_dask.cli.studyfile.mistakes import Mistake, in_file, keyword, under
from sobol_dask.cli.studyfile.model import build_model, coordinates
from sobol_dask.cli.studyfile.schema import StudyTable
from sobol_dask.cli.studyfile.syntax import read_toml
from sobol_dask.cli.studyfile.weights import read_weights
from sobol_dask.design import Design
from sobol_dask.evaluation.driver import check_resumable
from sobol_dask.evaluation.options import RunOptions
from sobol_dask.interop import as_inputs
from sobol_dask.store import Location
from sobol_dask.study import Study
from sobol_dask.study.precision import first_samples


@dataclass(frozen=True)
class StudyFile:
    """Reading one checks all that can be checked without running any of the user's code."""

    path: Path
    table: StudyTable
    inputs: dict[str, Any]
    groups: dict[str, list[str]] | None
    store_override: str | None = None

    @classmethod
    def read(cls, path: Path, *, store: str | None = None, defaults: Any = ()) -> Self:
        data = read_toml(path)
        data |= {
            key: value for key, value in dict(defaults).items() if key not in map(keyword, data)
        }
        with in_file(path):
            try:
                table = StudyTable.model_validate(data, context={"folder": path.parent})
            except ValidationError as error:
                raise first_mistake(error) from None
            with under("inputs"):
                inputs, groups = _read_inputs(table.inputs, path.parent)
            if groups and table.groups:
                raise Mistake("the parameter file has groups too. Keep one of the two.", "groups")
            file = cls(path, table, inputs, table.groups or groups, store)
            file._check_design()
        return file

    @property
    def store(self) -> str:
        named = self.table.store or f"{self.path.stem}.zarr"
        if self.store_override or "://" in named:
            return self.store_override or named
        with in_file(self.path):
            return str(path_beside(self.path.parent, named, "store"))

    @property
    def storage_options(self) -> dict[str, Any] | None:
        # So that --store can send a study that usually lives in a bucket to a local folder.
        return self.table.storage.given() or None if "://" in self.store else None

    def create_study(self) -> Study:
        """Create the study, or resume it, adding the samples and arms that the file has gained."""
        table = self.table
        arms: dict[str, Any] = {"subsets": table.subsets, "second_order": table.second_order}
        if not Study.exists(self.store, storage_options=self.storage_options):
            return self._create(self._first_samples(), paired=self._paired, **arms)
        study = self.open_study()
        n = max(study.n, table.n or 0)
        # Without paired or a budget, the file asks for arms on all of its n samples.
        paired = table.n if self._paired is None and study.paired < study.n else table.paired
        study.extend(n, paired=paired, **arms)
        return study

    def study_for(self, model: Any, options: dict[str, Any]) -> Study:
        """Do as `create_study`, but leave a study as it is if it would refuse this model."""
        if Study.exists(self.store, storage_options=self.storage_options):
            location = Location.of(self.open_study().store, self.storage_options)
            with warnings.catch_warnings(action="ignore"):  # The run itself gives them.
                check_resumable(location, model, RunOptions(**options))
        return self.create_study()

    def open_study(self) -> Study:
        """Open the stored study, and refuse one that this file does not describe."""
        return self._create(
            Study.open(self.store, storage_options=self.storage_options).n, paired=0
        )

    @property
    def _paired(self) -> int | None:
        plain = self.table.budget or self.table.correlation
        return self.table.paired or 0 if plain else self.table.paired

    def _first_samples(self) -> int:
        table = self.table
        if table.n is not None:
            return table.n
        arms: dict[str, Any] = {"subsets": table.subsets, "second_order": table.second_order}
        design = Design.define(
            self.inputs, groups=self.groups, correlation=self.correlation(), **arms
        )
        goal = {
            "half_width": table.goal.get("half_width"),
            "repeats": table.run.given().get("repeats"),
        }
        return max(first_samples(table.budget, design, **goal), table.paired or 0)

    def _create(self, n: int, **arms: Any) -> Study:
        return Study.create(
            self.store,
            self.inputs,
            n,
            seed=self.table.seed,
            sampler=self.table.sampler,
            groups=self.groups,
            correlation=self.correlation(),
            storage_options=self.storage_options,
            **arms,
        )

    def correlation(self) -> object:
        given = self.table.correlation
        return path_beside(self.path.parent, given) if isinstance(given, str) else given

    def load_model(self) -> tuple[Any, dict[str, Any]]:
        """Give the model, and the keywords to run it with. This imports the user's code."""
        with in_file(self.path):
            return build_model(self.table, Design.define(self.inputs), self.path.parent)

    def coords(self) -> dict[str, Any] | None:
        return coordinates(self.table) or None

    def analysis_options(self) -> dict[str, Any]:
        options = self.table.analysis.given()
        if "weights" in options:
            with in_file(self.path), under("analysis", "weights"):
                options["weights"] = read_weights(options["weights"], self.path.parent)
        return options

    def _check_design(self) -> None:
        """Define the design a step at a time, so that a refusal is told under its own key."""
        table = self.table
        with under("inputs"):
            Design.define(self.inputs)
        with under("correlation"):
            plain = Design.define(self.inputs, correlation=self.correlation()).correlated
        with under("groups"):
            design = Design.define(self.inputs, groups=self.groups)
        with under("subsets"):
            design = design.extended(subsets=table.subsets)
        with under("second_order"):
            design = design.extended(second_order=table.second_order)
        with under("n" if table.n else "budget"):
            n = design.check_size(self._first_samples())
        paired = 0 if plain else n if self._paired is None else self._paired
        if paired > n:
            raise Mistake(f"is more than the n = {n:,} samples. Lower it, or raise n.", "paired")
        runs = n + paired * (len(design.arms) - 1)
        if table.goal and table.goal["max_runs"] < runs:
            raise Mistake(
                f"is below the {runs:,} runs of n = {n:,}. Raise it, or lower n.",
                *(("budget",) if table.budget else ("precision", "max_runs")),
            )


def _read_inputs(given: object, folder: Path) -> tuple[dict[str, Any], dict[str, list[str]] | None]:
    if isinstance(given, str):
        return as_inputs(path_beside(folder, given))
    if not isinstance(given, dict):
        raise Mistake("must be an [inputs] table, or the path of a SALib parameter file.")
    inputs = {}
    for name, entry in given.items():
        with under(name):
            inputs[name] = read_input(name, entry, folder)
    return inputs, None
