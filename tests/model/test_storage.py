import json
from pathlib import Path

import numpy as np
import pytest
from exact import front
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

import tsiwarp
from tsiwarp._methods.local.method import Local
from tsiwarp._methods.paper.method import Paper

FIXTURES = Path(__file__).resolve().parents[1] / "fixtures"
FRAMES = np.stack([np.rint(60000 * front((12, 40), 10 + 4 * t, 2)).astype(np.uint16) for t in range(4)])


@pytest.fixture
def saved(tmp_path):
    tsiwarp.fit(FRAMES).save(tmp_path / "m.safetensors")
    return tmp_path / "m.safetensors"


@pytest.mark.parametrize(
    "options",
    [{"mask": FRAMES[0] > 59999, "boundary": ("wall", "open")}, {"preset": "fast"}, {"method": "paper"}],
)
def test_a_loaded_model_is_identical_without_fitting(options, tmp_path, monkeypatch):
    model = tsiwarp.fit(FRAMES[::-1], [3, 2, 1, 0], **options)
    wanted, errors = model([0, 0.5, 1.2, 2.9]), model.error(1.2)
    model.save(tmp_path / "a.safetensors")
    monkeypatch.delattr(Local, "train"), monkeypatch.delattr(Paper, "train")
    tsiwarp.load(tmp_path / "a.safetensors").save(tmp_path / "a.safetensors")
    loaded = tsiwarp.load(tmp_path / "a.safetensors")
    assert np.array_equal(loaded([0, 0.5, 1.2, 2.9]), wanted) and np.array_equal(loaded.error(1.2), errors)
    assert [file.name for file in tmp_path.iterdir()] == ["a.safetensors"]


@pytest.mark.parametrize("method", ["local", "paper"])
def test_format_version_1_opens(method):
    model = tsiwarp.load(FIXTURES / f"version-1-{method}.safetensors")
    assert np.array_equal(model([0, 1, 2, 3]), FRAMES)
    np.testing.assert_allclose(model(1.5), 60000 * front((12, 40), 16, 2), atol=2400)


def test_a_cut_off_file(saved):
    saved.write_bytes(saved.read_bytes()[:-10])
    with pytest.raises(tsiwarp.InputError, match="cut off"):
        tsiwarp.load(saved)


@pytest.mark.parametrize(
    ("change", "cause"),
    [(None, "not a tsiwarp model"), ({"version": 3}, "Upgrade"), ({"layout": {}}, "damaged")],
)
def test_foreign_newer_and_damaged_files(saved, change, cause):
    header = json.loads(safe_open(saved, "numpy").metadata()["tsiwarp"])
    save_file(
        load_file(saved),
        other := saved.with_name("other"),
        change and {"tsiwarp": json.dumps(header | change)},
    )
    with pytest.raises(tsiwarp.InputError, match=cause):
        tsiwarp.load(other)


def test_a_failed_save_keeps_the_old_file(saved):
    before, broken = saved.read_bytes(), np.concatenate([FRAMES[[0] * 8], [FRAMES[0] + np.inf]])
    with pytest.raises(tsiwarp.InputError, match="infinite"):
        tsiwarp.fit(broken).save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
