import numpy as np
import pytest
import torch
from exact import two_boxes
from hypothesis import given
from hypothesis import strategies as st

from tsiwarp import InputError
from tsiwarp.paper import (
    Interpolant,
    Picture,
    Polynomial,
    Shift,
    chain,
    lagrange_weights,
    lebesgue_constant,
    train,
)

POINTS = torch.linspace(0, 1, 300, dtype=torch.float64)[:, None]


def wave(t):
    return lambda x: torch.tanh(25 * (x[..., 0] - t))


@given(st.lists(st.integers(-20, 20), min_size=1, max_size=6, unique=True), st.floats(-20, 20))
def test_lagrange_weights_reproduce_polynomials(nodes, t):
    values = (torch.tensor(nodes, dtype=torch.float64) / 20 + 1) ** (len(nodes) - 1)
    assert float(lagrange_weights(nodes, t) @ values) == pytest.approx(
        (t / 20 + 1) ** (len(nodes) - 1), abs=1e-7
    )
    assert torch.equal(
        lagrange_weights(nodes, torch.tensor(nodes)), torch.eye(len(nodes), dtype=torch.float64)
    )


def test_lebesgue_constants():
    assert [lebesgue_constant(range(n)) for n in (1, 2, 3, 5)] == pytest.approx(
        [1, 1, 1.25, 2.2078], abs=1e-3
    )


@given(st.integers(1, 3), st.integers(2, 5), st.sampled_from([0.0, 1.0]))
def test_polynomials_map_each_face_to_itself(dims, degree, face):
    torch.manual_seed(0)
    transform, points = Polynomial(dims, degree), torch.rand(20, dims)
    torch.nn.init.normal_(transform.coefficients)
    assert transform(points).abs().min() > 0
    for axis in range(dims):
        assert not transform(points.index_fill(1, torch.tensor(axis), face))[:, axis].any()


def test_a_snapshot_is_not_moved_at_its_own_time():
    model = Interpolant({t: wave(t) for t in (0.1, 0.3, 0.7)}, lambda nu, eta: Shift([eta - nu]))
    assert torch.equal(model(0.3, POINTS), wave(0.3)(POINTS))
    torch.testing.assert_close(model(0.55, POINTS), wave(0.55)(POINTS))


@pytest.mark.parametrize(("optimiser", "rate"), [("adam", 0.02), ("subgradient", 0.01)])
def test_training_keeps_the_best_iterate_and_repeats(optimiser, rate):
    def trained():
        model = Interpolant({0.4: wave(0.4)}, lambda nu, eta: Shift([0.0]), nodes=[0.6])
        return model, train(
            model, {0.5: wave(0.5), 0.6: wave(0.6)}, points=POINTS, optimiser=optimiser, rate=rate
        )

    model, result = trained()
    assert result.error == min(result.history) < result.history[0] / 20
    assert (model(0.6, POINTS) - wave(0.6)(POINTS)).abs().mean().item() == pytest.approx(result.error)
    assert trained()[1] == result


def test_composition_finds_the_box_that_direct_descent_misses():
    x = np.linspace(-2, 12, 281)
    frames = [Picture(torch.from_numpy(two_boxes(x, mu))[None]) for mu in np.linspace(0, 3.8, 11)]
    direct, composed = (
        chain(steps, lambda: Shift([0.0]), points=POINTS, steps=60, rate=0.005)
        for steps in (frames[::10], frames)
    )
    assert 14 * direct(POINTS)[0].item() == pytest.approx(0.2, abs=0.06)
    assert 14 * composed(POINTS)[0].item() == pytest.approx(-3.8, abs=0.15)


def test_a_diverging_fit_is_an_error():
    model = Interpolant({0: lambda x: x.log(), 1: lambda x: x}, lambda nu, eta: Shift([0.0]))
    with pytest.raises(FloatingPointError, match="diverged"):
        train(model, {}, points=POINTS)
    with pytest.raises(InputError, match="points"):
        train(model, {})
