"""Meshes whose points move, as files and as PyVista's datasets."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import pyvista as pv
from hypothesis import given
from hypothesis import strategies as st
from mesh_scenes import box, over_blend, places, quads, wave, write_pvd

import tsiwarp
from tsiwarp._description.paths import Paths

IDS = 2**62 + 3 * np.arange(451)
GAPS = st.lists(st.floats(0.5, 2), min_size=1, max_size=4)


def bent(t):
    """A beam that swings, with a front that runs along it."""
    mesh = quads()
    mesh.cell_data["front"], x = wave(places(mesh), t), np.array(mesh.points[:, 0])
    mesh.points[:, 1] += 0.3 * x**2 * np.sin(0.6 * t)
    mesh.point_data["speed"], mesh.point_data["node"] = x**2 * np.cos(0.6 * t), IDS
    return mesh


def missed(made, values, t):
    """Over a linear blend's error, halfway between two snapshots."""
    blend = (values(t - 0.5) + values(t + 0.5)) / 2
    return np.abs(made - values(t)).mean() / np.abs(blend - values(t)).mean()


def check_beam(made, t=1.5):
    assert missed(made.points, lambda t: bent(t).points, t) < 0.1
    assert missed(made["speed"], lambda t: bent(t)["speed"], t) < 0.3
    assert over_blend(made["front"], places(quads()), t) < 0.3
    np.testing.assert_array_equal(made["node"], IDS, strict=True)


@given(GAPS, st.integers(0, 3), st.booleans(), st.integers(0, 99))
def test_paths_pass_through_their_frames_and_keep_a_line(gaps, left, later, seed):
    times, left, random = np.cumsum([0, *gaps]), left % len(gaps), np.random.default_rng(seed)
    values = random.normal(size=(len(times), 2, 6))
    paths = Paths(values.copy(), times.tolist(), left, left + later)
    for k in (left, left + 1):
        np.testing.assert_allclose(paths.at(times[k]), values[k], atol=1e-12)
    line = Paths(values[0] + times[:, None, None] * values[1], times.tolist(), left, left + later)
    t = times[left] + 0.3 * gaps[left]
    np.testing.assert_allclose(line.at(t), values[0] + t * values[1], atol=1e-9)


def test_a_path_is_of_high_order_but_rests_until_a_jolt():
    def error(step):
        times = 1 + step * np.arange(-1.5, 3)
        return abs(Paths(np.sin(times)[:, None, None], times.tolist(), 1, 1).at(1).item() - np.sin(1))

    assert error(0.1) < error(0.2) / 16
    assert Paths(np.array([0.0, 0, 0, 1, 2])[:, None, None], range(5), 1, 1).at(1.5) == 0


def test_a_series_and_its_saved_model_follow_the_points(ok):
    for t in range(5):
        bent(t).save(f"s{t}.vtu")
    write_pvd(Path("run.pvd"), {t: f"s{t}.vtu" for t in range(5)})
    ok("upsample run.pvd --factor 2 -o slow.pvd")
    frames = [pv.read(entry.path) for entry in pv.PVDReader("slow.pvd").datasets]
    check_beam(frames[3])
    np.testing.assert_array_equal(frames[4].points, bent(2).points)
    ok("fit run.pvd -o beam.safetensors")
    ok("reconstruct beam.safetensors --t 1.5 -o saved.vtu --compare sheet.png")
    np.testing.assert_array_equal(pv.read("saved.vtu").points, frames[3].points)
    np.testing.assert_allclose(pv.read("saved.vtu")["front"], frames[3]["front"], atol=1e-5)


def test_datasets_come_back_as_a_dataset(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        model = tsiwarp.fit([bent(t) for t in (4, 0, 1, 2, 3)], [4, 0, 1, 2, 3], executor=pool)
    model.save(tmp_path / "beam.safetensors")
    for own in (model, tsiwarp.load(tmp_path / "beam.safetensors")):
        check_beam(own(1.5))
        assert own(2) == bent(2) and len(own([0.5, 1.5])) == 2
    assert model.error(1.5)["front"].min() >= 0 < model.error(1.5)["front"].max()


@pytest.mark.parametrize(
    "empty",
    [
        lambda: pv.ImageData(dimensions=(41, 11, 1), spacing=(0.025, 0.1, 1), origin=(0, 2, 0)),
        lambda: box(40, 10),
        lambda: box(40, 10).cast_to_structured_grid(),
        lambda: pv.Plane(center=(0.5, 0.5, 0), i_resolution=40, j_resolution=10),
    ],
)
def test_each_kind_of_dataset_keeps_its_kind_and_its_arrays(tmp_path, empty):
    def at(t):
        mesh = empty()
        mesh.cell_data["p"], mesh.cell_data["left"] = wave(places(mesh), t), places(mesh)[:, 0] < 0.5
        mesh.field_data["load"], mesh.field_data["title"] = [10.0 * t], ["a run"]
        return mesh

    tsiwarp.fit(list(map(at, range(4)))).save(tmp_path / "model.safetensors")
    made = (model := tsiwarp.load(tmp_path / "model.safetensors"))(1.5)
    assert type(made) is type(at(0)) and over_blend(made["p"], places(made)) < 0.3
    np.testing.assert_array_equal(made["left"], at(0)["left"], strict=True)
    assert made.field_data["load"] == [15] and list(made.field_data["title"]) == ["a run"]
    assert model(1) == at(1)


@pytest.mark.parametrize("count", [2, 3, 5])
def test_a_rotor_keeps_its_shape_beside_a_stator(count):
    def at(t):
        rotor = pv.Disc(inner=0.2, outer=1, r_res=3, c_res=24).rotate_z(30 * t)
        mesh = pv.merge([rotor, pv.Disc(inner=1.1, outer=2, r_res=3, c_res=24)], merge_points=False)
        mesh.clear_data()
        return mesh

    model = tsiwarp.fit(list(map(at, range(count))))
    for t in (0.25, 0.5, count - 1.3):
        radii = [np.linalg.norm(mesh.points, axis=1) for mesh in (model(t), at(t))]
        assert np.abs(radii[0] - radii[1]).max() < 0.005
        assert np.abs(model(t).points - at(t).points).max() < np.radians(0.5)


def test_a_piston_keeps_the_mass_that_it_squeezes():
    def at(t):
        mesh, length = quads(), 1 + 0.5 * np.cos(0.7 * t)
        density = wave(places(mesh), t)
        mesh.cell_data["rho"], mesh.points[:, 0] = (
            density / density.mean() / length,
            mesh.points[:, 0] * length,
        )
        return mesh

    made = tsiwarp.fit(list(map(at, range(5))), conserve=True)(1.5)
    assert made["rho"] @ made.compute_cell_sizes()["Area"] == pytest.approx(1, abs=1e-5)


def test_a_shape_follows_its_parameters():
    def at(a, b):
        (mesh := bent(a)).point_data.clear()
        mesh.points[:, 0] *= 1 + b
        return mesh

    samples = [(a, b) for a in range(4) for b in (0, 0.5)]
    made = tsiwarp.fit([at(*row) for row in samples], samples)([1.5, 0.2])
    assert np.abs(made.points - at(1.5, 0.2).points).max() < 0.002


def test_a_list_that_mixes_datasets_and_arrays_is_refused():
    with pytest.raises(tsiwarp.InputError, match="Frame 1 is no PyVista dataset"):
        tsiwarp.fit([bent(0), np.zeros(400)])
