"""Take in runs that were made elsewhere. A batch is checked whole before anything is written."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.design import DONE, parse_run_id, run_id
from sobol_dask.errors import FileFormatError, ModelError, SobolDaskWarning
from sobol_dask.evaluation.pilot import VOTES
from sobol_dask.interop import ExternalRun, read_results
from sobol_dask.models import editions, frames
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.forms import Role, sizes_of
from sobol_dask.models.outputs import Field, NotFiniteFailure, as_fields, check_first_run, doubts_of
from sobol_dask.models.runner import Outcomes
from sobol_dask.models.schema import Coordinate, Schema, given_coordinates
from sobol_dask.store import Block, Claim, Location, Snapshot, findings, pilots, runs, structure
from sobol_dask.store.pilots import PilotRun, Run
from sobol_dask.study import tables

_ROWS = 256  # Nothing is known of a run's time, so chunks are sized for reading.

Values = Mapping[str, NDArray[Any]]


def ingest(
    location: Location,
    results: Any,
    coords: Mapping[str, Any] | None,
    interpolate: bool,
    *,
    ragged: bool | str = False,
    keep_missing: bool = False,
) -> None:
    given = given_coordinates(coords)
    with Claim(location):
        snapshot = Snapshot.open(location)
        structure.check_options(snapshot, given, ragged)
        external = _read(snapshot, results, given, ragged)
        places = [_place(snapshot, item.run) for item in external]
        _check_inputs(snapshot, external, places)
        has_runs = bool(snapshot.layout or DONE in pilots.waiting(location).values())
        edition = snapshot.history.get(editions.KEY, 1) if has_runs else editions.LATEST
        with editions.reading_by(edition):
            outputs = [_fields(item) for item in external]
        snapshot = replace(snapshot, history=snapshot.history | {editions.KEY: edition})
        by_run = dict(zip(places, outputs, strict=True))
        if (schema := _schema(snapshot, by_run, given, interpolate, ragged, keep_missing)) is None:
            structure.commit(snapshot)
            pilots.prepare(location)
            for run, output in zip(places, outputs, strict=True):
                pilots.save(location, run, PilotRun(output, 0.0, warm=False))
            return
        batch: dict[Run, Values | RunFailure] = {}
        for run, output in zip(places, outputs, strict=True):
            values = _conformed(schema, run, output, interpolate)
            if not _agree(batch.setdefault(run, values), values):
                raise _refusal(f"run {run_id(*run)} comes twice, with different results")
        new = _without_stored(snapshot, schema, batch, interpolate)
        structure.tidy(snapshot)
        snapshot = structure.keeping_missing(snapshot, keep_missing)
        known = snapshot.findings()
        if snapshot.layout is None:
            snapshot = structure.lay_out(snapshot, schema, seconds=0.0, most_rows=_ROWS)
        read = [output for output in outputs if not isinstance(output, RunFailure)]
        findings.add(location, set().union(*map(doubts_of, read)))
        _write(snapshot, new, interpolate)
        for finding in snapshot.findings():
            if finding not in known:
                warnings.warn(finding, SobolDaskWarning, stacklevel=3)


def _refusal(cause: str) -> FileFormatError:
    return FileFormatError(f"The results are refused, and the study is unchanged: {cause}.")


def _read(
    snapshot: Snapshot, results: Any, given: Mapping[str, Coordinate], ragged: bool | str
) -> list[ExternalRun]:
    known = snapshot.layout.outputs if snapshot.layout else {}
    sizes = {d: s for o in known.values() for d, s in zip(o.dims, o.shape, strict=True)}
    external = read_results(
        frames.as_pandas(results),
        input_names=[name for x in snapshot.design.inputs for name in {x.name, *x.headings}],
        output_names=list(known),
        sizes=({ragged: 0} if isinstance(ragged, str) else {}) | sizes | sizes_of(given),
    )
    if not external:
        raise _refusal("no run has an output")
    return external


def _place(snapshot: Snapshot, text: str) -> Run:
    arms, n = snapshot.shape
    run = parse_run_id(text)
    if run is None or run[0] >= arms or run[1] >= n:
        raise _refusal(f"{text!r} is unknown; its runs go from s0a0 to {run_id(arms - 1, n - 1)}")
    if run[0] and run[1] >= snapshot.n_paired:
        raise _refusal(f"{text!r} is not planned. Add it with extend(paired={run[1] + 1})")
    return run


def _check_inputs(snapshot: Snapshot, external: Sequence[ExternalRun], places: list[Run]) -> None:
    """Ids alone would accept another study's results, so compare the inputs that came back."""
    for name, column in tables.arguments(snapshot, *zip(*places, strict=True)).items():
        spread = float(np.ptp(column)) if column.dtype.kind == "f" else 0.0
        for item, own in zip(external, column.tolist(), strict=True):
            if name in item.inputs and not _same_input(item.inputs[name], own, spread):
                raise _refusal(
                    f"run {item.run} has {name} = {item.inputs[name]!r}, but the study has "
                    f"{own!r}. These may be another study's results, or rows that slipped"
                )


def _same_input(echoed: Any, own: Any, spread: float) -> bool:
    if str(echoed).strip().casefold() == str(own).strip().casefold() or own is None:
        return True
    try:  # A spreadsheet rounds what it saves.
        return abs(float(echoed) - float(own)) <= max(1e-5 * abs(float(own)), 5e-3 * spread)
    except (TypeError, ValueError):
        return False


def _fields(item: ExternalRun) -> Mapping[str, Field] | RunFailure:
    if item.output is None:
        return RunFailure("reported as failed")
    try:
        fields = as_fields(item.output)
    except RunFailure as failure:
        raise _refusal(f"in run {item.run}, {failure.reason}") from None
    try:
        check_first_run(fields)
    except RunFailure as failure:
        return failure
    return fields


def _schema(
    snapshot: Snapshot,
    outputs: Mapping[Run, Any],
    given: Mapping[str, Coordinate],
    interpolate: bool,
    ragged: bool | str,
    keep_missing: bool,
) -> Schema | None:
    """Give the study's form of outputs, or None if these runs cannot tell it yet."""
    if snapshot.layout:
        return replace(snapshot.schema, keep_missing=keep_missing or snapshot.layout.keep_missing)
    waiting = (run for run in pilots.waiting(snapshot.location) if run not in outputs)
    earlier = [pilot.result for run in waiting if (pilot := pilots.load(snapshot.location, run))]
    voters = [x for x in (*outputs.values(), *earlier) if not isinstance(x, RunFailure)][:VOTES]
    # A lone run cannot show whether its NaN are a mask.
    if not voters or (
        len(voters) == 1 and any(np.isnan(x.values).any() for x in voters[0].values())
    ):
        return None
    try:
        schema = Schema.agreed(voters, given, interpolate, ragged=ragged, keep_missing=keep_missing)
    except ModelError as error:
        raise _refusal(str(error).rstrip(".")) from None
    return schema.recording_cuts()


def _conformed(schema: Schema, run: Run, output: Any, interpolate: bool) -> Values | RunFailure:
    try:
        return output if isinstance(output, RunFailure) else schema.conform(output, interpolate)
    except NotFiniteFailure as failure:
        return failure
    except RunFailure as failure:
        raise _refusal(f"in run {run_id(*run)}, {str(failure).rstrip('.')}") from None


def _agree(one: Values | RunFailure, other: Values | RunFailure) -> bool:
    if isinstance(one, RunFailure) or isinstance(other, RunFailure):
        return isinstance(one, RunFailure) and isinstance(other, RunFailure)
    return all(
        one[name].shape == values.shape
        and np.allclose(one[name], values, rtol=1e-12, atol=0, equal_nan=True)
        for name, values in other.items()
        if name in one
    )


def _by_block(snapshot: Snapshot, batch: Mapping[Run, Any]) -> dict[Block, list[Run]]:
    blocks = groupby(sorted(batch), key=snapshot.block_of)
    return {block: list(members) for block, members in blocks}


def _without_stored(
    snapshot: Snapshot, schema: Schema, batch: dict[Run, Values | RunFailure], interpolate: bool
) -> dict[Run, Values | RunFailure]:
    """Leave out the runs that are done already, provided that they say the same."""
    new = dict(batch)

    def drop(run: Run, stored: Values | RunFailure) -> None:
        if not _agree(new.pop(run, stored), stored):
            raise _refusal(f"run {run_id(*run)} is stored already, with a different result")

    for run, code in pilots.waiting(snapshot.location).items():
        if code == DONE and run in new and (pilot := pilots.load(snapshot.location, run)):
            drop(run, _conformed(schema, run, pilot.result, interpolate))
    for block, members in _by_block(snapshot, batch).items() if snapshot.layout else ():
        status, region = runs.status_of(snapshot, block), snapshot.region_of(block)
        rows = {run: run[1] - region[1].start for run in members}
        if done := [run for run in members if status[rows[run]] == DONE]:
            values = {
                name: snapshot.values(name, region, status[None])[0]
                for name, output in schema.outputs.items()
                if output.role != Role.CUT
            }
            for run in done:
                drop(run, {name: stored[rows[run]] for name, stored in values.items()})
    return new


def _write(snapshot: Snapshot, batch: Mapping[Run, Values | RunFailure], interpolate: bool) -> None:
    for block, samples in runs.waiting_by_block(snapshot).items():
        runs.absorb(snapshot, block, samples, interpolate)
    for block, members in _by_block(snapshot, batch).items():
        outcomes = Outcomes.blank(len(members), snapshot.schema)
        for row, result in enumerate(batch[run] for run in members):
            if isinstance(result, RunFailure):
                outcomes.fail(row, result)
            else:
                outcomes.succeed(row, result)
        samples = [sample for _, sample in members]
        runs.save(snapshot, block, np.array(samples) - snapshot.samples_of(block).start, outcomes)
    count = sum(not isinstance(result, RunFailure) for result in batch.values())
    if count:
        ingested = snapshot.history.get("ingested", 0) + count
        structure.commit(replace(snapshot, history=snapshot.history | {"ingested": ingested}))
