import io
import itertools
import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure

import sobol_dask as sd
from sobol_dask.design.arms import DONE, FAILED, PENDING
from sobol_dask.methods.api import convergence
from sobol_dask.report import style
from sobol_dask.report.convergence import plot_convergence
from sobol_dask.report.failures import plot_failures
from tests.result.examples import (
    awkward,
    crowded,
    field,
    field_outputs,
    spring,
    spring_outputs,
    stated,
)
from tests.support import outputs_of, uniforms

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def no_windows():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def rendered(axes):
    figure = np.ravel(axes)[0].figure
    figure.savefig(io.BytesIO(), format="raw", dpi=figure.dpi)
    return figure


def texts(labels):
    return [label.get_text() for label in labels]


def legend(ax):
    return texts(ax.get_legend().get_texts()) if ax.get_legend() else []


@pytest.mark.slow
def test_matplotlib_is_imported_only_to_draw():
    code = "import sys, sobol_dask.report.page; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_bars_are_ranked_and_show_the_estimates_and_intervals():
    ax = spring().plot("bars")
    names = texts(ax.get_yticklabels())
    assert names == ["k", "m", "l", "c", "m+k"]
    indices = spring().generalized.sel(output="y", input=names)
    total, whiskers, first, _ = ax.containers
    np.testing.assert_allclose([bar.get_width() for bar in total], indices.total_order)
    np.testing.assert_allclose([bar.get_width() for bar in first], indices.first_order)
    ends = np.array(whiskers.lines[2][0].get_segments())[..., 0].T
    np.testing.assert_allclose(ends, [indices.total_order_low, indices.total_order_high])


def test_a_time_series_gets_curves_above_its_variance():
    ax = spring().plot(order="first_order")
    below, indices = ax.figure.axes[1], spring().per_coordinate["y"]
    assert legend(ax)[:4] == ["k", "m", "l", "c"]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), indices.first_order.sel(input="m"))
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert band.max() == indices.first_order_high.sel(input="m").max()
    assert (below.get_xlabel(), below.get_ylabel()) == ("time [s]", "variance [m²]")
    assert below.collections[0].get_paths()[0].vertices[:, 1].max() == indices["variance"].max()


def test_times_where_nothing_varies_are_shaded_whatever_their_order():
    time = np.random.default_rng(0).permutation(20)
    outputs = outputs_of(lambda a: a[:, None] * np.maximum(time - 4, 0), uniforms("a"), 128)
    ax = sd.analyze(outputs.assign_coords(dim_0=time), weights=xr.DataArray(1.0)).plot()
    (shade,) = ax.collections[-1].get_paths()
    assert shade.get_extents().intervalx.tolist() == [-0.5, 4.5]
    assert ax.lines[0].get_xdata().tolist() == list(range(20))


def test_the_stack_fills_the_variance():
    outputs = outputs_of(
        lambda a, b: np.stack([a + 2 * b, 12 * (a - 0.5) * (b - 0.5)], axis=-1),
        uniforms("a", "b"),
        4096,
    )
    ax = sd.analyze(outputs).plot("variance")
    heights = dict(zip(legend(ax)[::-1], (c.datavalues for c in ax.containers), strict=True))
    np.testing.assert_allclose(heights["a"], [1 / 12, 0], atol=0.03)
    np.testing.assert_allclose(heights["b"], [4 / 12, 0], atol=0.03)
    np.testing.assert_allclose(heights["interactions"], [0, 1], atol=0.05)


def test_a_field_gets_maps_with_x_across_and_constant_cells_blank():
    axes = sd.analyze(field_outputs().transpose(..., "x", "y")).plot()
    assert [ax.get_title() for ax in axes] == ["a", "b", "c", "variance [(W/m2)²]"]
    assert (axes[1].get_xlabel(), axes[1].get_ylabel()) == ("x [km]", "y [km]")
    drawn = axes[1].collections[0].get_array()
    expected = field().per_coordinate["heat"].total_order.sel(input="b")
    np.testing.assert_allclose(drawn.filled(np.nan), expected, atol=1e-9)
    assert drawn.mask[0].all()


def test_a_slice_takes_the_nearest_coordinate():
    ax = field().plot(at={"y": 0.99}, inputs="b")
    indices = field().per_coordinate["heat"].sel(y=1, input="b")
    assert ax.get_title("left") == "heat at y = 1 km"
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), indices.total_order)
    point = field().plot(at={"y": 1, "x": 2})
    assert point.containers[0][0].get_width() == indices.total_order.sel(x=2)
    assert texts(point.get_yticklabels())[0] == "b"


def test_the_matrix_puts_each_pair_at_its_labels():
    ax = spring().plot("interactions")
    rows, columns = texts(ax.get_yticklabels()), texts(ax.get_xticklabels())
    values, pairs = ax.images[0].get_array(), spring().generalized.second_order.sel(output="y")
    assert values.count() == 6
    for row, column in zip(*np.nonzero(~values.mask), strict=True):
        assert values[row, column] == pairs.sel(input=rows[row], other=columns[column])
    assert ax.texts[0].get_text() == f"{pairs.loc['m', 'k']:.3f}*"


def test_a_projection_gets_its_spectrum():
    result = sd.analyze(sd.project(spring_outputs(), "pca", dim="time", m=30))
    so_far = result.plot().figure.axes[1].lines[0].get_ydata()
    assert len(so_far) == 30
    assert so_far[-1] == pytest.approx(result.generalized.variance_kept.item())


def test_convergence():
    table = convergence(spring_outputs(512))
    ax = plot_convergence(table, order="first_order", inputs=["l", "k"])
    assert legend(ax) == ["k", "l"]
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), table.n)
    expected = table.first_order.sel(output="y", input="l")
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), expected)
    with pytest.raises(sd.DefinitionError, match=r"study\.convergence\(\)"):
        plot_convergence(spring())
    with pytest.raises(sd.DefinitionError, match="one of 'y'"):
        plot_convergence(table, output="z")


def test_failures_are_drawn_against_the_input_that_causes_them_first():
    random, dims = np.random.default_rng(0), ("arm", "sample")
    samples = xr.Dataset({name: (dims, random.random((4, 500))) for name in ("idle", "$cause$")})
    samples["solver"] = dims, random.choice(["rk4", "<bdf>"], (4, 500)).astype(object)
    samples["fixed"] = dims, np.ones((4, 500))
    status = xr.where(samples["$cause$"] > 0.75, FAILED, DONE).where(samples.idle < 0.9, PENDING)
    axes = plot_failures(samples, status)
    rendered(axes)
    assert len(axes) == 3
    assert axes[0].get_xlabel() == r"\$cause\$"
    rates = axes[0].containers[0].datavalues
    assert (rates[:7] == 0).all()
    assert (rates[8:] == 100).all()
    with pytest.raises(sd.AnalysisError, match="No run has finished"):
        plot_failures(samples, xr.full_like(status, PENDING))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bars", "curves", "variance", "interactions"])
def test_thirty_long_names_neither_overlap_nor_leave_the_figure(kind):
    ax = crowded().plot(kind)
    figure = rendered(ax)
    labels = ax.get_legend().get_texts() if kind in ("curves", "variance") else ax.get_yticklabels()
    boxes = [label.get_window_extent() for label in labels]
    assert len(set(texts(labels))) == len(labels) >= 7
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
    assert all(figure.bbox.count_contains(box.corners()) == 4 for box in boxes)
    assert ax.get_position().width > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "output"),
    [
        (None, None),
        ("curves", "a/b"),
        ("curves", "t"),
        ("curves", "<script>alert(1)</script>"),
        ("variance", "<script>alert(1)</script>"),
        ("variance", "T"),
        ("interactions", "=1+1"),
    ],
)
def test_any_name_and_kind_of_coordinate_can_be_drawn(kind, output):
    ax = np.ravel(awkward().plot(kind, output=output))[0]
    rendered(ax)  # Read as a formula, one of the names is a syntax error.
    shown = legend(ax) + texts([*ax.get_yticklabels(), *ax.get_xticklabels()])
    assert {r"cost \$a_b^{ in \$", "_größe [µm]"} <= set(shown)


def test_bars_stop_at_forty_inputs_and_say_so():
    ax = stated({f"x{i}": i / 5000 for i in range(100)}, 0.001).plot()
    assert texts(ax.get_yticklabels()) == [f"x{i}" for i in range(99, 59, -1)]
    assert ax.get_title("left") == "y (the 40 leading inputs of 100)"


def test_shortened_names_stay_distinct():
    names = [f"{'very ' * 12}long name {i} with {'the same ' * 6}end" for i in range(3)]
    assert len(set(style.shorts(names))) == 3


@pytest.mark.parametrize("kind", ["bars", "curves", "variance", "interactions"])
@pytest.mark.parametrize("by_hand", [False, True])
def test_a_figure_stays_within_the_axes_it_is_given(kind, by_hand):
    figure = Figure()
    ax = figure.add_axes((0.6, 0.1, 0.3, 0.8)) if by_hand else figure.add_subplot(1, 2, 2)
    assert spring().plot(kind, ax=ax) is ax
    assert all(panel.get_position().x0 > 0.5 for panel in figure.axes)
    assert not pyplot.get_fignums()


def test_maps_take_an_axes_for_each_panel():
    axes = Figure().subplots(2, 2)
    assert field().plot(ax=axes).tolist() == axes.ravel().tolist()
    with pytest.raises(sd.DefinitionError, match="or 4 of them"):
        field().plot(ax=axes[0])


def test_a_long_lazy_series_is_pooled_and_says_so():
    indices = spring().per_coordinate["y"].isel(time=np.arange(20_000) % 100).drop_vars("time")
    ax = replace(spring(), per_coordinate={"y": indices.chunk(time=3000)}).plot()
    assert len(ax.lines[0].get_xdata()) == 200
    assert ax.figure.axes[1].get_xlabel() == "time (pooled by 100 points)"
    whole = spring().per_coordinate["y"].sel(input="k")
    expected = whole.total_order.weighted(whole["variance"]).mean()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (spring, {"kind": "pie"}, "Choose from 'bars'"),
        (spring, {"order": "second"}, "order must be"),
        (spring, {"output": "z"}, "The result has 'y'"),
        (spring, {"inputs": ["m", "q"]}, "no index for 'q'"),
        (spring, {"kind": "maps"}, "varies along 'time', and the figure takes 2"),
        (spring, {"kind": "spectrum"}, r"sd\.project"),
        (spring, {"kind": "variance", "inputs": "m+k"}, "overlap"),
        (field, {"kind": "curves"}, "Cut a slice with at="),
        (field, {"kind": "bars", "at": {"x": 1}}, "needs a label in at= for 'y'"),
        (field, {"at": {"z": 1}}, "the dimensions are 'y', 'x'"),
        (field, {"at": {"x": "left"}}, "runs from 0.0 to 2.0"),
        (field, {"kind": "interactions"}, "second_order=True"),
        (awkward, {"kind": "curves"}, "Say which output"),
        (awkward, {"kind": "interactions", "output": ".."}, "is constant"),
    ],
)
def test_a_figure_that_cannot_be_drawn_says_why(make, options, message):
    with pytest.raises(sd.SobolDaskError, match=message):
        make().plot(**options)
    assert not pyplot.get_fignums()
