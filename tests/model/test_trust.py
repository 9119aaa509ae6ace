"""Error estimates, warnings and evaluation."""

import numpy as np
import pytest
import torch
from exact import blob, colliding_shocks, front, sod
from scipy.ndimage import gaussian_filter

import tsiwarp
from tsiwarp._methods.local import method as local
from tsiwarp._trust import diagnosis

unwarned = pytest.mark.filterwarnings("ignore::tsiwarp.TsiwarpWarning")


def scene(seed, t, size=3):
    ground = gaussian_filter(np.random.default_rng(seed).normal(size=(64, 96)), size, mode="wrap")
    return np.roll(ground / ground.std(), round(2 * t), 1)


SCENES = {
    "sod": lambda t: sod(0.1 + 0.025 * t),
    "front": lambda t: front((32, 120), 15 + 15 * t + t * t, 0.8),
    "noise": lambda t: scene(0, t) + 0.05 * np.random.default_rng(round(10 * t)).normal(size=(64, 96)),
    "unrelated": lambda t: scene(round(10 * t), 0),
}


@unwarned
@pytest.mark.parametrize("name", SCENES)
def test_the_estimate_is_within_a_factor_of_three(name):
    model, times = tsiwarp.fit([SCENES[name](t) for t in range(5)]), [0.5, 1.5, 2.5, 3.5]
    true = np.abs(model(times) - [SCENES[name](t) for t in times]).mean()
    assert true / 3 < model.error(times).mean() < 3 * true


@pytest.mark.parametrize("later", [lambda t: scene(1, t), lambda t: 2 * scene(0, t) + 1])
def test_a_cut_or_a_new_scale_warns_and_spares_its_neighbours(later):
    model = tsiwarp.fit([scene(0, t) if t < 3 else later(t) for t in range(6)])
    with pytest.warns(tsiwarp.TsiwarpWarning, match="between t = 2 and 3 do not align.*scene cut"):
        model(2.5)
    assert np.abs(model(1.5) - scene(0, 1.5)).mean() < 0.01


def test_motion_sampled_too_slowly_warns():
    random = np.random.default_rng(0)
    stack = [sum(blob((64, 64), centre, 2) for centre in random.uniform(0, 64, (60, 2))) for _ in range(4)]
    with pytest.warns(tsiwarp.TsiwarpWarning, match="sampled too slowly"):
        tsiwarp.fit(stack)(1.5)


def test_colliding_shocks_warn():
    with pytest.warns(tsiwarp.TsiwarpWarning, match="between t = 1 and 2"):
        tsiwarp.fit([colliding_shocks(t) for t in (0.1, 0.3, 0.5, 0.7)])(1.5)


@pytest.mark.parametrize(("axis", "warns"), [(1, True), (0, False)])
def test_a_fold_warns_across_a_front_but_not_along_it(monkeypatch, recwarn, axis, warns):
    fields = torch.zeros(1, 2, 48, 48)
    fields[0, axis] = torch.from_numpy(-30 * np.tanh((np.indices((48, 48))[axis] - 24) / 6))
    monkeypatch.setattr(local, "train_trajectories", lambda *_: fields)
    monkeypatch.setattr(diagnosis, "is_cut", lambda scores: False)  # so wrong a motion looks like a cut
    tsiwarp.fit([np.broadcast_to(front((48,), at, 4), (48, 48)) for at in (24, 24.1)])(0.5)
    assert any("folds" in str(warning.message) for warning in recwarn) == warns


def test_a_fast_clean_shock_and_a_still_noisy_scene_do_not_warn(recwarn):
    fast = tsiwarp.fit([front((40, 400), 30 + 70 * t, 0.6) for t in range(5)])([0.5, 2.5])
    assert np.abs(fast[1] - front((40, 400), 205, 0.6)).mean() < 1e-3
    tsiwarp.fit([scene(0, 0) + 0.1 * scene(t + 1, 0, size=0.1) for t in range(5)])(1.5)
    assert not recwarn.list


def test_evaluate_leaves_each_inner_frame_out():
    stack = np.stack([front((90,), 15 + 6 * t) for t in range(6)])
    result = tsiwarp.evaluate(stack)
    assert [row["t"] for row in result["frames"]] == [1, 2, 3, 4] and "doubles the gap" in result["note"]
    wrong = np.abs(tsiwarp.fit(np.delete(stack, 2, 0), [0, 1, 3, 4, 5])(2) - stack[2])
    row = result["frames"][1]
    assert [row["l1"], row["max"], row["psnr"]] == pytest.approx(
        [wrong.mean(), wrong.max(), -10 * np.log10((wrong**2).mean())]
    )
    assert row["plain_l1"] == pytest.approx(np.abs((stack[1] + stack[3]) / 2 - stack[2]).mean())


@unwarned
def test_suggested_snapshots_beat_even_ones():
    def error(times):
        probes = np.linspace(0, 0.9, 91)
        return np.abs(
            tsiwarp.fit([colliding_shocks(t) for t in times], times)(probes)
            - [colliding_shocks(t) for t in probes]
        ).mean()

    times = np.linspace(0, 0.9, 7)
    suggested = [
        entry["t"]
        for entry in tsiwarp.evaluate([colliding_shocks(t) for t in times], times)["suggestions"][:3]
    ]
    assert error([*times, *suggested]) < 0.8 * min(
        error([*times, *(times[first:-1:2] + 0.075)]) for first in (0, 1)
    )
