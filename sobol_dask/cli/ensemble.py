"""`analyze` and `report` on an ensemble that was made elsewhere."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd
import xarray as xr

from sobol_dask.cli.studyfile import StudyFile
from sobol_dask.cli.studyfile.weights import read_weights
from sobol_dask.design import FAILED, Design
from sobol_dask.design.sampled import Sampled
from sobol_dask.errors import DefinitionError
from sobol_dask.interop import as_inputs, from_runs
from sobol_dask.interop.ensemble.files import read_ensemble, select
from sobol_dask.methods.api import analyze
from sobol_dask.result import Result
from sobol_dask.study import Study, tables
from sobol_dask.text.units import split_units


@dataclass(frozen=True)
class Ensemble:
    source: str
    inputs: pd.DataFrame
    outputs: xr.Dataset
    options: Mapping[str, Any]  # Of the analysis.

    @classmethod
    def find(
        cls, target: str, store: str | None, flags: Mapping[str, Any], analysis: Mapping[str, Any]
    ) -> Self | None:
        """Read the target as an ensemble, or give None if it is a study or its file."""
        is_file = "://" not in target and Path(target).is_file()
        if target.lower().endswith(".toml") or not (is_file or flags):
            is_study = True
        else:
            is_study = not is_file and Study.exists(target)
        if is_study and flags:
            raise DefinitionError(
                f"--{next(iter(flags)).replace('_', '-')} is for an ensemble that was made "
                f"elsewhere, and {target} is a study."
            )
        if store and not is_study:
            raise DefinitionError(f"--store goes with a study file, and {target} is not one.")
        return None if is_study else cls.read(target, flags, analysis)

    @classmethod
    def read(cls, source: str, flags: Mapping[str, Any], analysis: Mapping[str, Any]) -> Self:
        declared, defining, options = _declared(flags.get("distributions"))
        patterns = _names(flags.get("inputs", ())) or _columns_of(declared)
        if not (patterns or "inputs_from" in flags):
            raise DefinitionError(
                f"Say which columns of {source} are the inputs, as in --inputs a,b,c or "
                "--inputs first:last."
            )
        outputs = _names(flags.get("outputs", ()))
        X, Y = read_ensemble(source, patterns, outputs, flags.get("inputs_from"))
        bare = split_units(list(X))
        X.columns = pd.Index(
            [h if h in declared else name for h, (name, _) in zip(X, bare, strict=True)]
        )
        groups = dict(defining.pop("groups", None) or {})
        for text in flags.get("group", ()):
            name, _, members = text.partition("=")
            if not (name and members):
                raise DefinitionError(
                    f"--group takes a name and its inputs, as fit=a,b, not {text}."
                )
            groups[name] = select(_names([members]), list(X), "The list of inputs")
        if "subset" in flags:
            defining["subsets"] = [_names([text]) for text in flags["subset"]]
        defining |= {key: flags[key] for key in ("dependent", "second_order") if key in flags}
        if "weights" in analysis:
            analysis = {**analysis, "weights": read_weights(analysis["weights"], Path())}
        arranged = from_runs(X, Y, declared, names=list(X), groups=groups, **defining)
        return cls(source, X, arranged, options | dict(analysis))

    def analyze(self, **options: Any) -> Result:
        return analyze(self.outputs, **self.options, **options)

    def report(self, path: Path) -> None:
        from sobol_dask.report.page import check_target, write_report

        check_target(path)
        result, status = self.analyze(), self.outputs["status"]
        sampled = Sampled.from_attrs(self.outputs["sample"].attrs)
        assert sampled is not None
        design = sampled.design
        values = self.inputs.iloc[self.outputs["row"].values]
        failed = status.values[0] == FAILED
        listed = tables.inputs(design)
        write_report(
            result,
            path,
            title=Path(self.source).stem,
            provenance={"ensemble": self.source, "runs": sampled.n},
            inputs=listed,
            failures=values[failed].assign(reason="an output has no value")[["reason", *values]],
            samples=xr.Dataset(
                {k: (("arm", "sample"), v.to_numpy()[None]) for k, v in values.items()}
            ),
            status=status,
        )


def _names(given: Any) -> list[str]:
    return [name.strip() for text in given for name in text.split(",") if name.strip()]


def _columns_of(declared: Mapping[str, Any]) -> list[str]:
    return [item.name for item in Design.define(declared).varying] if declared else []


def _declared(path: Path | None) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """Read the inputs, and the options of `from_runs` and of the analysis that go with them."""
    if path is None:
        return {}, {}, {}
    if path.suffix.lower() != ".toml":
        inputs, groups = as_inputs(path)
        return inputs, {"groups": groups}, {}
    file = StudyFile.read(path, defaults={"n": 2})  # The runs are made, so it needs no n.
    arms = {"groups": file.groups, "subsets": file.table.subsets}
    defining = arms | {"second_order": file.table.second_order, "correlation": file.correlation()}
    return file.inputs, defining, file.analysis_options()
