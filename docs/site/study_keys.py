"""Tables of the study file's keys and distributions, from the code that reads them."""

import typing
from collections.abc import Iterable, Sequence

from docutils import nodes
from pydantic.fields import FieldInfo
from sphinx.application import Sphinx
from sphinx.pycode import ModuleAnalyzer
from sphinx.util.docutils import SphinxDirective

from sobol_dask.cli.studyfile import schema
from sobol_dask.cli.studyfile.distributions import DISTRIBUTIONS, usage
from sobol_dask.cli.studyfile.mistakes import as_toml


class StudyKeys(SphinxDirective):
    """The keys of one class of the schema. Each is described by the string under its field."""

    required_arguments = 1
    option_spec: typing.ClassVar = {"skip": str}

    def run(self) -> list[nodes.Node]:
        (table,) = self.arguments
        meanings = ModuleAnalyzer.for_module(schema.__name__).find_attr_docs()
        rows = []
        for key, field in getattr(schema, table).model_fields.items():
            if key in self.options.get("skip", "").split():
                continue
            if (table, key) not in meanings:
                raise self.error(f"{table}.{key} needs a docstring under its field.")
            words = ", ".join(f"`{as_toml(word)}`" for word in choices(field.annotation))
            meaning = " ".join(meanings[table, key]) + (words and f" One of {words}.")
            rows.append((f"`{key}`", default(field), meaning))
        return self.parse_text_to_nodes(markdown(("Key", "Default", "Meaning"), rows))


class StudyDistributions(SphinxDirective):
    def run(self) -> list[nodes.Node]:
        rows = [(f"`{name}`", usage(name)) for name in DISTRIBUTIONS]
        return self.parse_text_to_nodes(markdown(("`distribution`", "Parameters"), rows))


def choices(annotation: object) -> list[object]:
    inner = typing.get_args(annotation)
    if typing.get_origin(annotation) is typing.Literal:
        return list(inner)
    return [word for part in inner for word in choices(part)]


def default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    return "" if field.default_factory or field.default is None else f"`{as_toml(field.default)}`"


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def setup(app: Sphinx) -> None:
    app.add_directive("study-keys", StudyKeys)
    app.add_directive("study-distributions", StudyDistributions)
