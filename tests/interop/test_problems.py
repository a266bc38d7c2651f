import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sobol_dask as sd
from sobol_dask.design import Design
from sobol_dask.interop import as_inputs
from tests.support import need
from tests.text.workbooks import workbook


def from_file(tmp_path, text, encoding="utf-8"):
    (tmp_path / "params.txt").write_bytes(text.encode(encoding))
    return as_inputs(tmp_path / "params.txt")


def supports(inputs):
    return {name: tuple(map(float, item.support())) for name, item in inputs.items()}


@pytest.mark.filterwarnings("ignore:Two-value format")
@pytest.mark.parametrize(
    ("kind", "bounds"),
    [
        ("unif", [10, 12]),
        ("logunif", [1e-3, 10]),
        ("norm", [5, 2]),
        ("lognorm", [5, 0.4]),
        ("truncnorm", [0, 3, 1, 2]),
        ("truncnorm", [0, np.inf, 1, 2]),
        ("triang", [1, 3, 0.25]),
        ("triang", [3, 0.25]),
        ("weibull", [1.5, 2]),
        ("weibull", [1.5, 2, 7]),
    ],
)
def test_each_distribution_has_the_quantiles_that_salib_gives_it(kind, bounds):
    util = need("SALib.util")
    problem = {"num_vars": 1, "names": ["x"], "bounds": [bounds], "dists": [kind]}
    u = np.linspace(0.001, 0.999, 21)
    inputs, _ = as_inputs(problem)
    np.testing.assert_allclose(
        inputs["x"].ppf(u), util.scale_samples(u[:, None].copy(), problem)[:, 0]
    )


def test_lognormal_bounds_are_those_of_the_logarithm():
    inputs, _ = as_inputs({"names": ["x"], "bounds": [[5, 0.4]], "dists": ["lognorm"]})
    assert inputs["x"].mean() == pytest.approx(160.8, abs=0.05)


@pytest.mark.parametrize(
    ("groups", "factors"),
    [
        (["z", "a", "z"], ["z", "a"]),
        (["g", "NA", "g"], ["g", "x2"]),
        (["g", np.nan, np.nan], ["g", "x2", "x3"]),
        (np.array(["g", np.nan, np.nan]), ["g", "x2", "x3"]),
        (pd.Series(["g", None, None], dtype="string"), ["g", "x2", "x3"]),
        (["x1", "x1", "x3"], ["x1", "x3"]),
        ([2, 1, 2], ["2", "1"]),
        (["g", "g", "g"], ["x1", "x2", "x3"]),
        (None, ["x1", "x2", "x3"]),
    ],
)
def test_groups_come_in_order_of_first_appearance(groups, factors):
    problem = {"names": ["x1", "x2", "x3"], "bounds": np.array([[0, 1]] * 3), "groups": groups}
    inputs, found = as_inputs(problem)
    assert list(Design.define(inputs, groups=found).factors) == factors


def test_ordinary_inputs_pass_through_even_with_salibs_words_as_names():
    inputs = {"names": ["ann", "bo"], "bounds": stats.uniform(), "x": stats.norm()}
    assert as_inputs(inputs) == (inputs, None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": [[0, 1], [2, 1]]}, "'b'.*low = 2, high = 1"),
        ({"bounds": [[0, 1]]}, "'bounds' must have an entry for each of 2"),
        ({"names": ["a", "a"]}, "'a' twice"),
        ({"num_vars": 3}, "num_vars = 3"),
        ({"dists": ["unif", "gauss"]}, "unknown distribution 'gauss'"),
        ({"dists": ["unif", "truncnorm"]}, r"\[low, high, mean, sd\]"),
        ({"dists": ["logunif", "unif"]}, "low must be positive"),
        ({"dists": ["unif", "norm"], "bounds": [[0, 1], [0, -1]]}, "sd must be positive"),
        ({"dists": ["unif", "triang"], "bounds": [[0, 1], [1, 3, 2]]}, "peak_fraction must"),
    ],
)
def test_a_mistaken_problem_is_refused_by_name(change, message):
    with pytest.raises(sd.DefinitionError, match=message):
        as_inputs({"num_vars": 2, "names": ["a", "b"], "bounds": [[0, 1], [0, 1]]} | change)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_a_parameter_file_means_what_it_does_to_salib(tmp_path, delimiter):
    util = need("SALib.util")
    text = "a,0,1,z,unif\nb,5,0.4,NA,lognorm\n#c,0,1,z,unif\nd,-1,2,z,norm\n".replace(
        ",", delimiter
    )
    inputs, groups = from_file(tmp_path, text)
    problem = util.read_param_file(tmp_path / "params.txt")
    theirs = util.scale_samples(np.full((1, 3), 0.3), problem)[0]
    assert (list(inputs), groups) == (problem["names"], {"z": ["a", "d"]})
    np.testing.assert_allclose([item.ppf(0.3) for item in inputs.values()], theirs)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "mass [kg],0.5,1000\r\nk,-2,3",
        '# inputs\n\n"mass [kg]", 0.5, 1.0D+03  # as built\nk, -2, 3\n',
        "My inputs;;\n;;\nName;Lower;Upper\nmass [kg];0,5;1.000,0;;\nk;-2;3;;\n",
        "name,max,min\nmass [kg],1000,0.5\nk,3,-2\n",
        "name,low,high,dist\nmass [kg],0.5,1000,UNIF\nk,-2,3,Uniform\n",
        "mass [kg]   0.5   1000\nk            -2      3\n",
        "mass [kg]\t0.5\t1000\nk\t\t-2\t3\n",
    ],
)
def test_a_parameter_file_as_people_save_it(tmp_path, text, encoding):
    inputs, groups = from_file(tmp_path, text, encoding)
    assert (supports(inputs), groups) == ({"mass [kg]": (0.5, 1000), "k": (-2, 3)}, None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,0,1,norm\nb,0,1\n", "line 1.*write 'a,0,1,NA,norm'"),
        ("a,0,5,1,5\nb,0,1\n", "decimal commas"),
        ("a,0,1,5\nb,0,1\n", "decimal commas"),
        ("a;1.000;2.000\n", "may be 1 or 1000"),
        ("a,O,1\nb,0,1\n", "line 1.*'O' is not a number"),
        ("a,#DIV/0!,1\nb,0,1\n", "'a'.*must be finite"),
        ("a,1\nb,0,1\n", "line 1.*not of the form"),
        ("a 0 1\nb,0,1\nc,0,1\n", "line 1.*not of the form"),
        ("a,0,1\nb,0\n", "line 2.*not of the form"),
        ("a,0,1\nb,2,1\n", r"params\.txt: Input 'b'"),
        ("a,-3.1416,3.1416\nb,-3.1416,3.1", "cut short"),
        ("a,0,1,NA,norm\nb,0,1,NA", "cut short"),
        ("%clay 10 4O 5\nb 0 1\n", "line 1"),
        ("name,unit,min,max\n%clay,kg,,40\nb,K,0,1\n", "line 2"),
        ("%clay 1O 40\nb 0 1\n", "'1O' is not a number"),
        ("unit,min,max\nK,0,1\n", "no column is headed 'name'"),
        ("name,value,tolerance\na,5,10\n", "heading 'tolerance' is not understood"),
        ("name,min,max,scale\na,0,1,log\n", "heading 'scale' is not understood"),
        ("name guess error\na 5 10\n", "heading 'guess' is not understood"),
        ("name,min,max,upper\na,0,1,2\n", "two columns give 'upper'"),
        ("name,min,max,mean,sd\na,0,9,5,1\n", "Add a column 'dist'"),
        ("name,mean,sd,dist\na,5,10,unif\n", "unif needs a lower and an upper bound"),
        ("# nothing\n", "no line of the form"),
    ],
)
def test_a_doubtful_parameter_file_is_refused(tmp_path, text, message):
    with pytest.raises(sd.FileFormatError, match=message):
        from_file(tmp_path, text)


def test_a_study_takes_a_parameter_file_with_its_groups(tmp_path, store):
    (tmp_path / "params.txt").write_text("x1,0,1,z\nx2,10,12,a\nx3,0,1,z\n")
    study = sd.Study.create(store, tmp_path / "params.txt", n=8, seed=0)
    assert list(study.arms) == ["A", "B", "AB:z", "AB:a"]
    assert 10 < study.samples.x2.min() < study.samples.x2.max() < 12


@pytest.mark.parametrize(
    "text",
    [
        "name,lower,upper,unit\n%clay,10,40,K\nk,-2,3,K\n",
        "%clay 10 40\nk -2 3\n",
        "%The inputs of 2 soils\n%clay,10,40\nk,-2,3\n",
        "name,min,max,nominal\n%clay,10,40,25\nk,-2,3,0\n",
        "name default min max\n%clay 25 10 40\nk 0 -2 3\n",
        "# name default min max\n%clay 25 10 40\nk 0 -2 3\n",
        "# name, lower bound, upper bound, group, dist\n%clay 10 40\nk -2 3\n",
        "Parameter  Lower bound  Upper bound  Description\n%clay 10 40 in the soil\nk -2 3 rate\n",
        "No;Unit;Variable;Max [-];Min [-]\n1;%;%clay;40;10\n2;;k;3;-2\n",
        "name,x_min,xmax\n%clay,10,40\nk,-2,3\n",
        "name,bound2,bound1\n%clay,40,10\nk,3,-2\n",
        ",min,max\n%clay,10,40\nk,-2,3\n",
        "Größe;Untergrenze;Obergrenze\n%clay;10;40\nk;-2;3\n",
        "name,p1,p2,group,dist\n%clay,10,40,NA,unif\nk,-2,3,NA,unif\n",
    ],
)
def test_columns_are_read_by_their_headings_and_a_name_may_start_with_percent(tmp_path, text):
    inputs, groups = from_file(tmp_path, text)
    assert (supports(inputs), groups) == ({"%clay": (10, 40), "k": (-2, 3)}, None)


def test_a_mean_and_sd_make_a_normal_distribution(tmp_path):
    inputs, _ = from_file(tmp_path, "name,mean,sd\na,5,10\n")
    assert (inputs["a"].dist.name, inputs["a"].mean(), inputs["a"].std()) == ("norm", 5, 10)


def test_each_row_takes_the_columns_that_its_distribution_needs(tmp_path):
    text = "name,dist,mean,std,min,mode,max\na,,5,2,,,\nb,,,,1,,3\nc,truncnorm,0,1,0,,\n"
    inputs, _ = from_file(tmp_path, text + "d,triangular,,,1,2,6\n")
    means = [item.mean() for item in inputs.values()]
    np.testing.assert_allclose(means, [5, 2, np.sqrt(2 / np.pi), 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a 0 1\n% b 0 1\n", "line 2 is skipped as a comment"),
        ("a,0,1\n//b,0,1\n", "line 2 is skipped as a comment"),
        ("a 0 0.5 1\nb 1 2 3\n", "the third number, 1, is read as a group"),
        ("name,mean,sd,dist\na,1,2,lognorm\n", "of the logarithm"),
        ("a,0,1,FLOW\nb,0,1,flow\n", "'FLOW' and 'flow' are two groups"),
        ("a,0,1,d\xe9bit\nb,0,1,de\u0301bit\n", "are two groups"),
        ("a,0,1,d\xe9bit\nb,0,1,debit\n", "are two groups"),
    ],
)
def test_a_likely_slip_in_a_parameter_file_is_warned_of(tmp_path, text, message):
    with pytest.warns(sd.SobolDaskWarning, match=message):
        inputs, groups = from_file(tmp_path, text)
        Design.define(inputs, groups=groups)


def test_a_workbook_is_a_parameter_file(tmp_path):
    rows = [["Inputs"], ["Name", "Unit", "Min", "Max"], ["a", "K", 1.125, 2], ["b", None, -1, 1e-9]]
    inputs, _ = as_inputs(workbook(tmp_path / "p.xlsx", notes=[["to do"]], inputs=rows))
    assert supports(inputs) == {"a": (1.125, 2), "b": (-1, pytest.approx(1e-9))}
