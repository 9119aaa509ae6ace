import numpy as np
import pytest
import pyvista as pv
from mesh_scenes import TIMES, filled, over_blend, places, quads

import tsiwarp


@pytest.mark.parametrize("conserve", [False, True])
@pytest.mark.parametrize(("empty", "towards"), [(0, 1), (3, -1)])
def test_beside_an_empty_snapshot_the_nearer_one_is_held(empty, towards, conserve):
    """As a threshold or a contour gives them before a front arrives."""
    datasets = [pv.UnstructuredGrid() if t == empty else filled(quads(), t) for t in TIMES]
    model = tsiwarp.fit(datasets, TIMES, conserve=conserve)
    assert model(empty + 0.25 * towards).n_points == 0
    np.testing.assert_array_equal(model(empty + 0.75 * towards)["p"], datasets[empty + towards]["p"])
    assert over_blend(model(1.5)["p"], places(quads())) < 0.6


def test_particles_that_all_appear_at_once_can_be_conserved():
    datasets = [pv.PolyData(), *(pv.PolyData(np.eye(3) + t) for t in (1.0, 2.0))]
    for t, dataset in enumerate(datasets[1:]):
        dataset["mass"], dataset["id"] = np.arange(3.0) + t, np.arange(3)
    assert np.isfinite(tsiwarp.fit(datasets, conserve=True)(0.75)["mass"]).all()
