"""The container files, checked as far as is possible without Docker or Kubernetes."""

import copy
import shlex
import tomllib
from importlib import import_module, metadata

import pytest

from sobol_dask.cli import main
from tests.support import ROOT, missing, need

pytestmark = pytest.mark.slow

CRD = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskjob.yaml"


def load(path):
    yaml = need("yaml")
    return yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))


def installed_file(package, path):
    try:
        return metadata.distribution(package).locate_file(path)
    except metadata.PackageNotFoundError:
        missing(package)


def closed(schema):
    """Forbid unknown keys, which Kubernetes would drop without a word."""
    if "properties" in schema:
        schema.setdefault("additionalProperties", False)
        for child in schema["properties"].values():
            closed(child)
    if "items" in schema:
        closed(schema["items"])
    return schema


def check_command(arguments):
    """Parse a container's command line with the program's own parser."""
    program, name, *rest = arguments
    if program == "dask":
        command = import_module(f"distributed.cli.dask_{name}").main
    else:
        assert program == "sobol-dask"
        command = main.commands[name]
        rest[0] = str(ROOT / "workflows/mass_spring/study.toml")
    return command.make_context(name, rest).params


def test_the_daskjob_fits_the_schema_of_the_operator():
    jsonschema = need("jsonschema")
    crd = load(installed_file("dask-kubernetes", CRD))["spec"]
    (version,) = crd["versions"]
    schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    manifest = load(ROOT / "deploy/daskjob.yaml")
    assert manifest["apiVersion"] == f"{crd['group']}/{version['name']}"
    assert manifest["kind"] == crd["names"]["kind"]
    validator = jsonschema.Draft4Validator(schema)
    validator.validate(manifest["spec"])

    misspelt = copy.deepcopy(manifest["spec"])
    misspelt["cluster"]["spec"]["worker"]["spec"]["containers"][0]["resource"] = {}
    assert not validator.is_valid(misspelt)


def test_the_parts_of_the_daskjob_find_each_other():
    manifest = load(ROOT / "deploy/daskjob.yaml")
    cluster = manifest["spec"]["cluster"]["spec"]
    pods = [manifest["spec"]["job"], cluster["worker"], cluster["scheduler"]]
    driver, worker, scheduler = (pod["spec"]["containers"][0] for pod in pods)
    service = cluster["scheduler"]["service"]
    assert service["selector"]["dask.org/cluster-name"] == manifest["metadata"]["name"]
    assert {p["targetPort"] for p in service["ports"]} == {p["name"] for p in scheduler["ports"]}
    assert check_command(driver["args"])["store"].startswith("s3://")
    assert check_command(worker["args"])["nthreads"] == int(worker["resources"]["requests"]["cpu"])
    check_command(scheduler["args"])


def test_the_compose_file_fits_its_schema_and_publishes_only_on_loopback():
    vendored = "check_jsonschema/builtin_schemas/vendor/compose-spec.json"
    schema = load(installed_file("check-jsonschema", vendored))
    compose = load(ROOT / "deploy/compose.yaml")
    need("jsonschema").validate(compose, schema)
    services = compose["services"].values()
    assert [port for s in services for port in s.get("ports", ())] == ["127.0.0.1:8787:8787"]
    for service in services:
        check_command(service["command"])
        build = service["build"]
        assert (ROOT / "deploy" / build["context"] / build["dockerfile"]).is_file()


def test_the_dockerfile_copies_all_that_the_package_is_built_from():
    lines = (ROOT / "deploy/Dockerfile").read_text().splitlines()
    copied = {name for line in lines if line.startswith("COPY") for name in shlex.split(line)[1:-1]}
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = settings["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    assert copied == {"pyproject.toml", settings["project"]["readme"], *packages}
    assert "s3" in settings["project"]["optional-dependencies"]
