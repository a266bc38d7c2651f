"""Programs and study files that were written for a release keep working.

`released-surface.json` is what `surface` gave on the last release. It only ever grows.
"""

import inspect
import json
import typing
from pathlib import Path

import pydantic

import sobol_dask as sd
from sobol_dask.cli import main
from sobol_dask.cli.studyfile.schema import StudyTable


def arguments(name, function):
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL):
            yield f"{name}({argument.kind.description})"
            continue
        yield f"{name}({argument.name})"
        if argument.kind is not argument.KEYWORD_ONLY:
            yield f"{name}({argument.name}) at {position}"
        if argument.default is not argument.empty:
            yield f"{name}({argument.name}) is optional"


def names():
    for name in sd.__all__:
        yield name
        item = getattr(sd, name)
        if not inspect.isclass(item):
            yield from arguments(name, item)
        elif issubclass(item, Exception):
            yield from (f"{name} is a {base.__name__}" for base in item.__mro__[1:-2])
        else:
            yield from arguments(name, item) if item is not sd.Study else ()
            for member in (member for member in dir(item) if not member.startswith("_")):
                yield f"{name}.{member}"
                if inspect.isroutine(getattr(item, member)):
                    yield from arguments(f"{name}.{member}", getattr(item, member))


def flags():
    for name, command in main.commands.items():
        yield f"sobol-dask {name}"
        for position, flag in enumerate(command.params):
            if flag.param_type_name == "argument":
                yield f"sobol-dask {name}: argument {position}"
                continue
            for word in (*flag.opts, *flag.secondary_opts):
                yield f"sobol-dask {name} {word}"
                yield from (
                    f"sobol-dask {name} {word} {c}" for c in getattr(flag.type, "choices", ())
                )


def keys(annotation, prefix):
    if inspect.isclass(annotation) and issubclass(annotation, pydantic.BaseModel):
        for key, field in annotation.model_fields.items():
            yield f"{prefix}.{key}"
            yield from [] if field.is_required() else [f"{prefix}.{key} is optional"]
            yield from keys(field.annotation, f"{prefix}.{key}")
    elif typing.get_origin(annotation) is typing.Literal:
        yield from (f"{prefix} = {choice}" for choice in typing.get_args(annotation))
    else:
        for inner in typing.get_args(annotation):
            yield from keys(inner, prefix)


def surface():
    return sorted({*names(), *flags(), *keys(StudyTable, "study file")})


def test_nothing_of_the_released_surface_is_gone_or_has_moved():
    released = json.loads(Path(__file__).with_name("released-surface.json").read_text())
    assert sorted(set(released) - set(surface())) == []
