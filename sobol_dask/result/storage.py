"""Save and load results, and never replace what is not one.

NetCDF and zarr hold the same groups: ``generalized``, ``covariance``, and for each output one
under ``per_coordinate``, ``main_effects`` and ``cumulative``. The root's one attribute marks a
result, and is completed last.
"""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, Self

import dask
import xarray as xr

from sobol_dask.errors import DefinitionError, StoreError
from sobol_dask.result import export
from sobol_dask.result.checksums import ZARR, calling_it_damaged, checksummed, read_zarr
from sobol_dask.result.encoding import OPEN_OPTIONS, decode, encode, portable_names, stored_names
from sobol_dask.result.parts import Parts
from sobol_dask.result.paths import PathOrUrl, explained, file_system, is_url, replacing, resolved

_MARK = "sobol_dask_result"
_SUFFIXES = (".csv", ".json", ".nc", ".zarr")
_SMALL_KINDS = ("main_effects", "cumulative")  # By output, and always in memory when they are made.
_ZARR_ENTRIES = {
    "zarr.json",
    "generalized",
    "covariance",
    "per_coordinate",
    ".DS_Store",
    *_SMALL_KINDS,
}


@dataclass(frozen=True)
class ZarrTarget:
    """A result that is being written to zarr, by this process or by workers."""

    path: str
    groups: Mapping[str, str]

    @classmethod
    def begin(cls, path: PathOrUrl, names: Sequence[str]) -> Self:
        """Make room for the per-coordinate indices of these outputs, in place of any old result."""
        path = resolved(path)
        with explained("write", path):
            _check_replaceable(path, ".zarr")
            _mark_zarr(path, {"version": export.VERSION}, mode="w")
        return cls(path, _groups(names))

    def write(self, name: str, indices: xr.Dataset) -> Any:
        """Write what is in memory now, and return a dask ``Delayed`` that writes what is lazy."""
        with explained("write", self.path):
            stored = _evenly_chunked(encode(indices))
            return stored.to_zarr(
                self.path, group=self.groups[name], compute=False, **checksummed(stored)
            )

    def read(self, name: str) -> xr.Dataset:
        return read_zarr(self.path, self.groups[name], whole=False)

    def write_region(self, name: str, arrays: Mapping[str, Any], region: tuple[slice, ...]) -> None:
        """Fill whole chunks of the arrays that ``write`` laid out."""
        with explained("write", self.path):
            # Dataset.to_zarr would open and decode every array first, which takes twice as long.
            group = xr.backends.ZarrStore.open_group(
                self.path, "r+", group=self.groups[name], cache_members=False, **ZARR
            ).zarr_group
            names = stored_names(group.attrs)
            for variable, array in arrays.items():
                stored = group[names[variable]].with_config({"write_empty_chunks": True})
                stored[..., *region] = array

    def finish(self, result: Parts) -> None:
        """Write all but the per-coordinate indices."""
        with explained("write", self.path):
            for group, dataset in _small_groups(result).items():
                (stored := encode(dataset)).to_zarr(self.path, group=group, **checksummed(stored))
            _mark_zarr(self.path, _contents(result, self.groups), mode="a")


def check_target(path: PathOrUrl) -> None:
    """Raise now whatever error ``save`` would raise about this path."""
    path = resolved(path)
    suffix = PurePosixPath(path).suffix.lower()
    if suffix not in _SUFFIXES:
        raise DefinitionError(
            f"Cannot tell which format to give {path}. End its name in {', '.join(_SUFFIXES)}."
        )
    if is_url(path) and suffix != ".zarr":
        raise DefinitionError(f"Only zarr can be written to a URL. End {path} in .zarr.")
    with explained("write", path):
        _check_replaceable(path, suffix)


def save(result: Parts, path: PathOrUrl, output: str | None) -> None:
    check_target(path)
    path = resolved(path)
    suffix = PurePosixPath(path).suffix.lower()
    if output is not None and suffix != ".csv":
        raise DefinitionError(
            f"output= picks the table for a .csv file. A {suffix} file holds every output."
        )
    with replacing(path) as draft:
        if suffix == ".csv":
            export.write_csv(result, Path(draft), output)
        elif suffix == ".json":
            text = export.json_text(result, per_coordinate=True)
            Path(draft).write_text(text + "\n", encoding="ascii")
        elif suffix == ".nc":
            _write_netcdf(result, draft)
        else:
            target = ZarrTarget.begin(draft, list(result.per_coordinate))
            for name, indices in result.per_coordinate.items():
                # Not on a cluster: its workers may not see this machine's folders.
                target.write(name, indices).compute(scheduler="threads")
            target.finish(result)


def load(path: PathOrUrl) -> Parts:
    path = resolved(path)
    with explained("read", path):
        files = file_system(path)
        if not files.exists(path):
            raise StoreError(f"There is no result at {path}: nothing has that name.")
        is_zarr = is_url(path) or files.isdir(path)
        contents = _checked(_zarr_mark(path) if is_zarr else _netcdf_mark(path), path)
        read = partial(read_zarr, whole=contents.get("whole", False)) if is_zarr else _read_netcdf
        with calling_it_damaged(path):
            generalized = read(path, "generalized").load(scheduler="synchronous")
            per_coordinate = {name: read(path, group) for name, group in contents["groups"]}
            small = {
                kind: {name: read(path, group) for name, group in contents.get(kind, ())}
                for kind in _SMALL_KINDS
            }
            covariance = None
            if contents["covariance"]:
                covariance = read(path, "covariance")["covariance"].load(scheduler="synchronous")
    return Parts(generalized, per_coordinate, contents["attrs"], covariance, **small)


def _check_replaceable(path: str, suffix: str) -> None:
    files = file_system(path)
    if not files.exists(path):
        return
    if files.isdir(path):
        entries = {PurePosixPath(entry).name for entry in files.ls(path, detail=False)}
        ours = not entries or (entries <= _ZARR_ENTRIES and _zarr_mark(path) is not None)
        replaceable = suffix == ".zarr" and ours
    else:
        replaceable = (
            suffix != ".zarr" and files.isfile(path) and _is_result_file(Path(path), suffix)
        )
    if not replaceable:
        raise StoreError(
            f"{path} already holds something other than a saved result, and was left as it is. "
            "Choose another name."
        )


def _is_result_file(path: Path, suffix: str) -> bool:
    if path.stat().st_size == 0:
        return True
    if suffix == ".nc":
        return _netcdf_mark(str(path)) is not None
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        start = file.read(4096)
    if suffix == ".json":
        return start.lstrip("{ \r\n").startswith(f'"format": "{export.FORMAT}"')
    header = start.partition("\n")[0]
    measure = re.search(r",(\w+),\1_low,\1_high", header)
    return header.startswith(("output,", "input,")) and measure is not None


def _groups(names: Iterable[str], kind: str = "per_coordinate") -> dict[str, str]:
    return {name: f"{kind}/{stored}" for name, stored in portable_names(names).items()}


def _small_groups(result: Parts) -> dict[str, xr.Dataset]:
    groups = {"generalized": result.generalized}
    if result.covariance is not None:
        groups["covariance"] = result.covariance.to_dataset(name="covariance")
    for kind in _SMALL_KINDS:
        datasets = getattr(result, kind)
        groups |= {group: datasets[name] for name, group in _groups(datasets, kind).items()}
    return groups


def _contents(result: Parts, groups: Mapping[str, str]) -> dict[str, Any]:
    return {
        "version": export.VERSION,
        "attrs": export.plain(result.attrs),
        "groups": list(groups.items()),
        "covariance": result.covariance is not None,
        **{kind: list(_groups(getattr(result, kind), kind).items()) for kind in _SMALL_KINDS},
        "whole": True,  # Even a chunk of nothing but NaN has a file, so none can go unnoticed.
    }


def _checked(contents: dict[str, Any] | None, path: str) -> dict[str, Any]:
    if contents is None:
        raise StoreError(
            f"{path} is not a result that can be loaded, or is damaged. Result.load reads what "
            "result.save wrote as .nc or .zarr; for a study, use Study.open(path).analyze()."
        )
    if contents["version"] > export.VERSION:
        raise StoreError(
            f"{path} is a result of format {contents['version']}, and this release reads up to "
            f"format {export.VERSION}. Upgrade sobol-dask."
        )
    if "groups" not in contents:
        raise StoreError(f"The result at {path} was never finished. Analyze again.")
    return contents


def _evenly_chunked(dataset: xr.Dataset) -> xr.Dataset:
    """Zarr needs chunks of one size, which a slice of a lazy array may not have."""
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        if variable.chunks:
            variable.data = variable.data.rechunk(tuple(max(sizes) for sizes in variable.chunks))
    return dataset


def _mark_zarr(path: str, contents: dict[str, Any], mode: Any) -> None:
    xr.Dataset(attrs={_MARK: json.dumps(contents)}).to_zarr(path, mode=mode, **ZARR)


def _zarr_mark(path: str) -> dict[str, Any] | None:
    files = file_system(path)
    try:
        return json.loads(json.loads(files.cat_file(f"{path}/zarr.json"))["attributes"][_MARK])
    except (FileNotFoundError, KeyError, TypeError, ValueError):
        return None


def _write_netcdf(result: Parts, path: str) -> None:
    groups = _groups(list(result.per_coordinate))
    contents = _contents(result, groups)
    xr.Dataset(attrs={_MARK: json.dumps(contents)}).to_netcdf(path, engine="h5netcdf")
    datasets = _small_groups(result)
    datasets |= {groups[name]: indices for name, indices in result.per_coordinate.items()}
    # One file cannot be written from several processes.
    with dask.config.set(scheduler="synchronous"):
        for group, dataset in datasets.items():
            stored = encode(dataset)
            numbers = [k for k, v in stored.variables.items() if v.ndim and v.dtype.kind != "O"]
            checked = {name: {"fletcher32": True} for name in numbers if stored[name].size}
            stored.to_netcdf(path, mode="a", group=group, engine="h5netcdf", encoding=checked)


def _netcdf_mark(path: str) -> dict[str, Any] | None:
    try:
        with xr.open_dataset(path, engine="h5netcdf", decode_cf=False, phony_dims="sort") as root:
            return json.loads(root.attrs[_MARK])
    except PermissionError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError, TypeError):
        return None


def _read_netcdf(path: str, group: str) -> xr.Dataset:
    return decode(xr.load_dataset(path, group=group, engine="h5netcdf", **OPEN_OPTIONS))
