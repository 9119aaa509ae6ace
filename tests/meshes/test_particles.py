"""Particles keep their own paths and values, and points that stay put are a field."""

from pathlib import Path

import numpy as np
import pytest
import pyvista as pv
from mesh_scenes import over_blend, wave

import tsiwarp

COUNT = 300
START, SPEED = np.random.default_rng(0).random((2, COUNT, 3))


def cloud(t, ids=None, periodic=False, name="id"):
    """Thrown particles, in an order of their own at each time."""
    ids = np.random.default_rng(int(t)).permutation(np.arange(COUNT) if ids is None else ids)
    points = START[ids] + 0.1 * t * (SPEED[ids] - 0.5) - [0, 0, 0.01 * t**2]
    mesh = pv.PolyData(points % 1 if periodic else points)
    mesh[name], mesh["heat"] = 2**60 + ids, SPEED[ids, 0] * (1 + t**2)
    return mesh


def by_id(mesh, name="id"):
    order = mesh[name].argsort()
    return mesh[name][order] - 2**60, np.array(mesh.points[order]), mesh["heat"][order]


@pytest.mark.parametrize("name", ["id", "Particle IDs", "Idp"])
def test_shuffled_particles_are_found_by_their_ids(ok, name):
    Path("run").mkdir()
    for t in range(5):
        cloud(t, name=name).save(f"run/s{t}.vtp")
    ok("fit run -o model.safetensors")
    for source in ("run", "model.safetensors"):
        ok(f"reconstruct {source} --t 1.4 -o out.vtp")
        for made, true in zip(
            by_id(pv.read("out.vtp"), name), by_id(cloud(1.4, name=name), name), strict=True
        ):
            np.testing.assert_allclose(made, true, atol=1e-9)


def test_particles_appear_and_vanish():
    alive = [np.arange(0), *(np.arange(20 * t, 100 + 40 * t) for t in range(1, 5))]
    model = tsiwarp.fit([cloud(t, ids) for t, ids in enumerate(alive)])
    assert (model(0.2).n_points, model(0.7).n_points) == (0, 120)
    for t in (2.3, 2.7):
        ids, points, _ = by_id(model(t))
        np.testing.assert_array_equal(ids, alive[round(t)])
        assert np.abs(points - by_id(cloud(t, ids))[1]).max() < 0.01


def test_no_particle_streaks_across_a_periodic_box():
    model = tsiwarp.fit([cloud(t, periodic=True) for t in range(5)])
    for t in (0.5, 1.3, 3.6):
        points = by_id(model(t))[1]
        assert np.abs((points - by_id(cloud(t))[1] + 0.5) % 1 - 0.5).max() < 0.01
        assert -0.01 < points.min() < points.max() < 1.01


def test_without_ids_the_order_counts_and_a_shuffle_warns():
    def bare(t, shuffled):
        mesh = pv.PolyData(cloud(t).points if shuffled else by_id(cloud(t))[1])
        mesh["mass"] = SPEED[:, 1]
        return mesh

    np.testing.assert_allclose(
        tsiwarp.fit([bare(t, False) for t in range(4)])(1.5).points, bare(1.5, False).points
    )
    with pytest.warns(UserWarning, match="matched by their order"):
        tsiwarp.fit([bare(t, True) for t in range(4)])(1.5)


def nodes(t):
    points = np.random.default_rng(1).random((1500, 2)) * [1, 0.3]
    return np.column_stack([points, wave(points, t)])


def test_a_table_of_nodes_is_a_set_of_points_with_its_text(ok):
    Path("run").mkdir()
    for t in range(4):
        rows = [f"{'wall' if y < 0.1 else 'fluid'},{x!r},{y!r},{p!r}\n" for x, y, p in nodes(t).tolist()]
        Path(f"run/s{t}.csv").write_text("zone,x,y,p\n" + "".join(rows))
    ok("reconstruct run --t 1.5 -o out.csv")
    made, given = (np.genfromtxt(name, None, delimiter=",", names=True) for name in ("out.csv", "run/s1.csv"))
    assert over_blend(made["p"], nodes(0)) < 0.3
    np.testing.assert_array_equal(made[["zone", "x", "y"]], given[["zone", "x", "y"]])


def test_a_table_of_nodes_without_titles_is_no_curve(refused):
    Path("run").mkdir()
    for t in range(4):
        np.savetxt(f"run/s{t}.dat", nodes(t))
    assert "table of nodes" in refused("reconstruct run --t 1.5 -o out.dat")
