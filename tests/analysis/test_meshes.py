"""Fields on meshes: weights by cell size, and the warnings that lead to them."""

import numpy as np
import pytest
import xarray as xr

import sobol_dask as sd
from sobol_dask.result import geometry
from tests.support import outputs_of, uniforms


def lattice(*sides):
    return np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1).reshape(-1, len(sides))


def refined():
    """The unit square, with four times the nodes along each side of the hot spot [0, 0.25]²."""
    fine, coarse = np.linspace(0, 0.25, 21), np.linspace(0, 1, 21)
    return np.unique(np.vstack([lattice(fine, fine), lattice(coarse, coarse)]).round(9), axis=0)


def plate(points=None):
    """Input a acts at the hot spot, with 9π·0.1²/8 of the variance that b has everywhere."""
    x, y = (refined() if points is None else points).T
    spot = 3 * np.exp(-(x**2 + y**2) / 0.1**2)
    outputs = outputs_of(lambda a, b: np.outer(a, spot) + b[:, None], uniforms("a", "b"), 512)
    return outputs.rename(y="T", dim_0="node").assign_coords(x=("node", x), y=("node", y))


def test_a_refined_mesh_gets_a_warning_and_on_request_weights_by_cell_size():
    with pytest.warns(sd.SobolDaskWarning, match='very unevenly spread.*weights="cell_size"'):
        by_node = sd.analyze(plate()).generalized.total_order[0, 0]
    by_area = sd.analyze(plate(), weights="cell_size")
    share = 9 * np.pi * 0.1**2 / 8
    assert by_area.generalized.total_order[0, 0] == pytest.approx(share / (1 + share), rel=0.03)
    assert by_node > 0.2
    assert by_area.attrs["weights"] == "cell size"


@pytest.mark.parametrize(
    "points",
    [lattice(*[np.linspace(0, 1, 30)] * 2), np.random.default_rng(0).random((900, 2))],
)
def test_even_or_random_nodes_get_no_warning(points):
    numbered = plate(points).assign_coords(node=np.arange(900) ** 2)
    assert sd.analyze(numbered).attrs["notes"] == []


SIDE = np.linspace(0, 1, 41)
SQUARE = lattice(SIDE, SIDE)


@pytest.mark.parametrize(
    ("points", "whole"),
    [
        (refined(), 1),
        (np.vstack([SQUARE, SQUARE]), 1),
        (lattice(SIDE, SIDE / 50), 1 / 50),
        (lattice(SIDE**3, SIDE) + 5e6, 1),
        (SQUARE[(SQUARE > 0.501).sum(axis=1) < 2], 0.75),
        (SQUARE[np.abs(SQUARE - 0.5).max(axis=1) > 0.249], 0.75),
        (lattice(SIDE[::4], SIDE[::4] ** 2, 2 * SIDE[::8]), 2),
    ],
    ids=["refined", "doubled", "stretched", "graded and far", "with a bay", "with a hole", "a box"],
)
def test_cell_sizes_add_up_to_the_domain_and_integrate_a_plane(points, whole):
    sizes = geometry.sizes(points)
    assert sizes.sum() == pytest.approx(whole, rel=0.01)
    if whole == 1:
        assert sizes @ (points[:, 0] - points[:, 0].min()) == pytest.approx(0.5, rel=1e-3)


def test_nodes_on_a_shell_or_with_no_place_are_refused():
    x, y, z = (v := np.random.default_rng(0).normal(size=(3, 800))) / np.linalg.norm(v, axis=0)
    shell = plate(np.c_[x, y]).assign_coords(z=("node", z))
    with pytest.raises(sd.AnalysisError, match="on a curve or a shell"):
        sd.analyze(shell, weights="cell_size")
    with pytest.raises(sd.AnalysisError, match="where the points of 'T' are"):
        sd.analyze(shell.drop_vars(["x", "y", "z"]), weights="cell_size")


def test_cells_shrink_towards_the_pole_and_other_dimensions_count_by_their_spacing():
    lat, time = np.array([0.0, 30, 60]), np.array([0.0, 1, 4])
    field = outputs_of(
        lambda a, b: (
            np.stack([np.stack([a, b, a * b], 1)] * 3, 1) * time[:, None] + a[:, None, None]
        ),
        uniforms("a", "b"),
        128,
    )
    field = field.rename(dim_0="time", dim_1="lat").assign_coords(time=time, lat=lat)
    by_hand = np.outer([0.5, 2, 1.5], [15, 30, 15] * np.cos(np.radians(lat)))
    found, expected = (sd.analyze(field, weights=w).generalized for w in ("cell_size", by_hand))
    xr.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_few_coordinates_that_hold_most_of_the_variance_get_a_warning(on_disk, tmp_path):
    scale = np.where(np.arange(100) < 2, 21, 1)
    outputs = outputs_of(lambda a: np.outer(a, scale), uniforms("a"), 128)
    where = tmp_path / "r.zarr" if on_disk else True
    with pytest.warns(sd.SobolDaskWarning, match="Just 2 of the 100 coordinates .* hold 90%"):
        assert len(sd.analyze(outputs, per_coordinate=where).attrs["notes"]) == 1
    assert sd.analyze(outputs, weights="uniform").attrs["notes"] == []
