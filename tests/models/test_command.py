import os
import pickle
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sobol_dask as sd
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.fingerprint import changed_parts, fingerprint
from tests.support import need, uniforms


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    for name in ("study", "runs"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "study")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "runs"))


def printed(folder):
    return (folder / "stdout.log").read_bytes()


def rendered(template, **inputs):
    Path("deck.txt.template").write_bytes(template)
    command = sd.Command(["cat", "deck.txt"], templates=["deck.txt.template"], parser=printed)
    return command(**inputs)


def written(name, **options):
    """Run a program whose output is a copy of the file `name`."""
    output = f"out{Path(name).suffix}"
    return sd.Command(["cp", name, output], files=[name], output=output, **options)()


def failure_of(command, **inputs):
    with pytest.raises(RunFailure) as caught:
        command(**inputs)
    return caught.value


def test_values_reach_the_program_to_the_last_bit():
    values = np.random.default_rng(0).normal(size=20) * 10.0 ** np.arange(-150, 150, 15)
    inputs = {f"x{position}": value for position, value in enumerate(values)}
    text = rendered(" ".join(f"{{{{{name}}}}}" for name in inputs).encode(), **inputs)
    assert [float(word) for word in text.split()] == values.tolist()


@pytest.mark.parametrize("name", ["Electrode thickness [m]", "a:b", "k_{on}", "θ", "self", "$1\\"])
def test_any_input_name_is_a_placeholder(name):
    assert rendered(f"{{{{{name}}}}} {{{{ {name}:.2f }}}}".encode(), **{name: 0.5}) == b"0.5 0.50"


def test_the_programs_own_syntax_is_left_alone():
    template = rb'{"a": {{x}}} {{{x}}} {R*2} ${HOME} {{1, 2}, {3, 4}} \{{x}} {{tiny}} {{s}}'
    expected = rb'{"a": 3} {3} {R*2} ${HOME} {{1, 2}, {3, 4}} {{x}} 1.0e-05 {{x}}\1'
    assert rendered(template, x=3, tiny=1e-5, s=r"{{x}}\1") == expected


def test_a_value_too_wide_for_its_field_fails_the_run():
    assert rendered(b"{{x:6.2f}}{{x:6.2f}}", x=1.5) == b"  1.50  1.50"
    with pytest.raises(RunFailure, match="wider than 6"):
        rendered(b"{{x:6.2f}}{{x:6.2f}}", x=1234.5)


@pytest.mark.parametrize(
    ("saved", "read"), [("utf-8-sig", "utf-8"), ("utf-16", "utf-8"), ("cp1252", "cp1252")]
)
def test_a_template_saved_on_windows(saved, read):
    assert rendered("° {{é}}\r\n".encode(saved), é=1) == "° 1\n".encode(read)


def test_text_stays_one_argument_with_no_shell():
    text = "a b; echo $(echo c) > d"
    assert sd.Command(["printf", "<%s>", "{{s}}"], parser=printed)(s=text) == f"<{text}>".encode()


def test_each_attempt_gets_a_fresh_folder_with_its_files(tmp_path):
    Path("case/empty").mkdir(parents=True)
    Path("case/mesh").write_text("2\n")
    Path("case/value").write_text("{{x}}\n")
    Path("run.sh").write_text(
        "#!/bin/sh\nrmdir case/empty && echo 5 >> case/mesh && cat case/* -\n"
    )
    Path("run.sh").chmod(0o755)
    command = sd.Command(
        ["./run.sh"],
        files=["case", "run.sh"],
        templates={"case/value": "case/value"},
        stdin="case/value",
    )
    sent = pickle.loads(pickle.dumps(command))
    shutil.rmtree("case")
    assert [sent(x=x)["y"].tolist() for x in (7, 8)] == [[2, 5, 7, 7], [2, 5, 8, 8]]
    assert not list((tmp_path / "runs").iterdir())


def test_a_large_file_is_copied_from_its_place_while_it_is_unchanged():
    Path("mesh").write_bytes(bytes(5 * 2**20))
    command = sd.Command(["wc", "-c"], files=["mesh"], stdin="mesh")
    assert len(pickle.dumps(command)) < 10_000
    assert command()["y"] == 5 * 2**20
    Path("mesh").write_bytes(b"edited")
    assert "has changed" in failure_of(command).reason


def test_the_program_gets_its_cores_and_environment(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    command = sd.Command(
        ["sh", "-c", "echo $OMP_NUM_THREADS {{cores}} $X"], env={"X": "{{x}}"}, cores=3
    )
    assert command(x=0.25)["y"].tolist() == [3, 3, 0.25]


def test_columns_become_outputs_along_time():
    Path("t.csv").write_text("Time [s],T (K),v(out),phase\n0,300,1,gas\n0.5,310,2,gas\n")
    outputs = written("t.csv")
    assert list(outputs) == ["T", "v(out)"]
    expected = xr.DataArray([300.0, 310], {"Time": ("Time", [0, 0.5], {"units": "s"})})
    xr.testing.assert_identical(outputs["T"], expected.assign_attrs(units="K"))
    chosen = written("t.csv", coordinate={"time": 0}, columns={"v": "V(OUT)"})
    xr.testing.assert_equal(
        xr.Dataset(chosen), xr.Dataset({"v": ("time", [1, 2])}, {"time": [0, 0.5]})
    )


def test_one_row_gives_scalars_and_no_header_one_array():
    Path("row.txt").write_text("lift drag\n1.5 2.5\n")
    Path("grid.txt").write_text("0 1 2\n3 4 5\n")
    assert written("row.txt") == {"lift": 1.5, "drag": 2.5}
    assert written("grid.txt")["y"].tolist() == [[0, 1, 2], [3, 4, 5]]
    assert written("grid.txt", coordinate={"x": 0})["y"].sel(x=3).values.tolist() == [4, 5]


def test_a_log_is_not_taken_for_a_table():
    command = sd.Command(["printf", "Mesh: 10, 20\\nResult: 42.5\\n"])
    assert "'Mesh: 10' is not a number" in failure_of(command).detail


def test_numpy_files():
    grid = np.arange(6.0).reshape(3, 2) / 7
    np.save("a.npy", grid)
    np.savez("b.npz", t=grid[:, 0], v=grid[:, 1], other=1.0)
    np.testing.assert_array_equal(written("a.npy")["y"], grid)
    expected = xr.DataArray(grid[:, 1], {"t": grid[:, 0]})
    xr.testing.assert_equal(written("a.npy", coordinate={"t": 0}, columns={"v": 1})["v"], expected)
    xr.testing.assert_equal(written("b.npz", coordinate="t", columns=["v"])["v"], expected)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_keeps_its_labels_and_is_refused_when_cut(engine):
    time = ("time", np.arange(50.0), {"units": "days since 2000-01-01"})
    field = xr.DataArray(np.ones((50, 2)), {"time": time}, ("time", "x"), attrs={"units": "K"})
    xr.Dataset({"T": field, "other": 1.0}).to_netcdf("a.nc", engine=engine)
    outputs = written("a.nc", columns=["T"])
    assert list(outputs) == ["T"]
    xr.testing.assert_identical(outputs["T"], field)
    os.truncate("a.nc", Path("a.nc").stat().st_size - 40)
    with pytest.raises(RunFailure, match="cut short"):
        written("a.nc")


def test_netcdf_values_that_were_never_written_are_nan():
    with need("netCDF4").Dataset("a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("x", 2)
        file.createVariable("T", "f4", ["x"])[0] = 1
    np.testing.assert_array_equal(written("a.nc")["T"], [1, np.nan])


def test_a_cut_or_pickled_numpy_file_is_refused():
    np.save("objects.npy", np.array([{}]))
    np.save("cut.npy", np.ones(10))
    os.truncate("cut.npy", 150)
    for name in ("objects.npy", "cut.npy"):
        with pytest.raises(RunFailure, match="cut short, or is not an array"):
            written(name)


@pytest.mark.parametrize(
    ("script", "reason", "killed"),
    [
        ("echo 1 > out.csv; exit 3", "sh exited with code 3", False),
        ("ulimit -c 0; kill -SEGV $$", "sh died of Segmentation fault (signal 11)", False),
        ("kill -KILL $$", "sh died of Killed (signal 9)", True),
        ("true", "the program wrote no out.csv", False),
        ("echo oops > out.csv", "out.csv cannot be read", False),
    ],
)
def test_a_failure_keeps_its_folder_and_shows_its_logs(tmp_path, script, reason, killed):
    command = sd.Command(["sh", "-c", f"seq 100000; echo diverged >&2; {script}"], output="out.csv")
    failure = failure_of(command)
    (folder,) = (tmp_path / "runs").iterdir()
    assert (failure.reason, failure.killed) == (reason, killed)
    assert (
        "100000\nEnd of stderr.log:\ndiverged" in failure.detail and str(folder) in failure.detail
    )
    assert (folder / "stdout.log").read_text().startswith("1\n2\n")


def test_a_parsers_traceback_is_shown():
    failure = failure_of(sd.Command(["echo", "no result"], parser=lambda f: float(printed(f))))
    assert failure.reason.startswith("ValueError") and "<lambda>" in failure.detail


@pytest.mark.parametrize(
    ("args", "options", "message"),
    [
        ("cat deck", {}, "list of words"),
        (["cat {{mass}}"], {"templates": ["absent"]}, "there is no .*absent"),
        (["cat", "deck"], {"templates": ["deck"]}, "deck, line 2: {{mas}}.*Did you mean 'mass'"),
        (["echo", "{{mass:q}}"], {}, "'q'.*is not a format"),
        (["echo", "{mass}"], {}, "Write {{mass}}"),
        (["cat", "deck"], {"files": ["deck"]}, "No input reaches the program"),
        (["no-such-solver", "{{mass}}"], {}, "'no-such-solver' was not found"),
        (["deck", "{{mass}}"], {}, r"write '\./deck'"),
        (["./deck", "{{mass}}"], {}, "not executable"),
        (["echo", "{{mass}}", ">", "out"], {}, "no shell"),
        (["echo"], {"files": ["deck"], "output": "deck"}, "could pass for what the program wrote"),
        (["echo"], {"output": "../out"}, "outside the run's folder"),
        (["echo"], {"stdin": "deck"}, "among templates or files"),
        (["echo"], {"parser": printed, "output": "out"}, "Leave out output"),
        (["echo"], {"cores": 0}, "cores must be"),
    ],
)
def test_mistakes_are_named_before_any_run(args, options, message):
    Path("deck").write_text("title\n{{mas}}\n")
    with pytest.raises(sd.DefinitionError, match=message):
        sd.Command(args, **options).check(["mass"])


def test_likely_mistakes_are_warned_of():
    Path("model.awk").touch()
    with pytest.warns(sd.SobolDaskWarning, match=r"No placeholder uses \['k'\]"):
        sd.Command(["echo", "{{m}}"]).check(["m", "k"])
    with pytest.warns(sd.SobolDaskWarning, match="list it in files"):
        sd.Command(["awk", "-f", "model.awk", "{{m}}"]).check(["m"])
    with pytest.warns(sd.SobolDaskWarning, match="list it in files"):
        sd.Command(["env", "./model.awk", "{{m}}"]).check(["m"])


def test_the_fingerprint_follows_content_and_not_place():
    for name in ("solver", "deck", "mesh"):
        Path(name).write_text(name)

    def taken(args=("./solver",), **options):
        return fingerprint(sd.Command(args, templates=["deck"], files=["mesh"], **options))

    before = taken()
    assert not changed_parts(before, taken(base_dir=shutil.copytree(".", "../moved"), cores=2))
    assert changed_parts(before, taken(["./solver", "-v"])) == ["the command"]
    assert changed_parts(before, taken(env={"A": "1"})) == ["the environment"]
    assert changed_parts(before, taken(columns=[1])) == ["the choice of output"]
    assert changed_parts(taken(parser=lambda f: 1), taken(parser=lambda f: 2))
    for name in ("solver", "deck", "mesh"):
        Path(name).write_text("edited")
    assert changed_parts(before, taken()) == ["the command", "the template deck", "the file mesh"]


def test_a_study_names_a_mistake_before_it_spends_a_run(store, client):
    command = sd.Command(["touch", Path("ran").absolute(), "{{x1}}", "{{x3}}"])
    with pytest.raises(sd.DefinitionError, match=r"{{x3}} is not an input"):
        sd.Study.create(store, uniforms("x1", "x2"), n=4).run(command, client=client)
    assert not Path("ran").exists()


def test_a_study_keeps_the_folders_of_just_the_runs_that_fail(store, client):
    Path("model.awk").write_text("BEGIN { if ({{x1}} > 0.75) exit 2; print {{x1}} + 2 * {{x2}} }")

    def command():
        return sd.Command(["awk", "-f", "model.awk"], templates=["model.awk"])

    study = sd.Study.create(store, uniforms("x1", "x2"), n=8, seed=0)
    status = study.run(command(), client=client, progress=False, workdir="work")
    x1, x2 = study.samples.x1, study.samples.x2
    np.testing.assert_allclose(study.outputs.y, (x1 + 2 * x2).where(x1 <= 0.75), rtol=1e-5)
    assert status.reasons == {"awk exited with code 2": 8}
    assert len(list(Path("work").rglob("stderr.log"))) == 8

    Path("model.awk").write_text("BEGIN { print {{x1}} + 3 * {{x2}} }")
    with pytest.raises(sd.ModelError, match=r"the template model\.awk"):
        study.run(command(), client=client, retry_failed=True)
