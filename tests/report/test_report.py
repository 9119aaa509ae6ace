import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from exact import front
from PIL import Image
from playwright.sync_api import sync_playwright

from tsiwarp._report import page

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
NAME = "<img src=x onerror=alert(1)><!--<script>&amp;.npy"


def stack(shape, count=6):
    return np.stack([front(shape, 10 + 30 * t / count) for t in range(count)])


@pytest.mark.parametrize("shape", [(60,), (1, 60), (20, 60), (10, 12, 50)])
def test_a_sheet_of_any_dimension(cli, shape):
    np.save("a.npy", stack(shape))
    assert cli("reconstruct", "a.npy", "--t", 1.5, "--compare", "sheet.png").status == 0
    sheet = np.asarray(Image.open("sheet.png").convert("L"))
    assert all(
        panel.std() > 5 for row in np.array_split(sheet, 3) for panel in np.array_split(row[40:], 2, 1)
    )


def test_table_json_and_truth(cli, folder, still):
    assert "overstate" in cli("evaluate", folder).out
    Path("truth").mkdir()
    Image.fromarray(still(2.5)).save("truth/f2.5.png")
    (row,) = json.loads(cli("evaluate", folder, "--truth", "truth", "--json").out)["frames"]
    assert row["plain_l1"] == pytest.approx(np.abs(still(2) / 2 + still(3) / 2 - still(2.5)).mean())
    assert row["t"] == 2.5 and row["l1"] < row["plain_l1"] / 20


def test_the_pictures_keep_to_their_budget(cli, monkeypatch):
    (
        monkeypatch.setattr(page, "PICTURE_BYTES", 100_000),
        monkeypatch.setattr(page, "EVENLY", 4),
        monkeypatch.setattr(page, "WORST", 2),
    )
    np.save("a.npy", np.random.default_rng(0).random((14, 60, 80)))
    assert cli("evaluate", "a.npy", "--report", "r.html", "--preset", "fast").status == 0
    assert (
        Path("r.html").stat().st_size < 160_000 and Path("r.html").read_text().count("data:image/") == 6 * 5
    )


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
@pytest.mark.parametrize("shape", [(60,), (20, 60), (10, 12, 50)])
def test_the_page_in_a_browser(cli, shape):
    np.save(NAME, stack(shape))
    assert cli("evaluate", NAME, "--report", "r.html").status == 0
    with sync_playwright() as playwright:
        tab, trouble = playwright.chromium.launch(executable_path=CHROMIUM).new_page(), []
        tab.on("pageerror", lambda error: trouble.append(error))
        tab.on(
            "request",
            lambda request: request.url.startswith(("file:", "data:")) or trouble.append(request.url),
        )
        tab.goto(Path("r.html").resolve().as_uri())
        assert tab.inner_text("h1").endswith(NAME) and tab.locator("#chart circle").count() == 8
        first = tab.get_attribute("#result", "src")
        tab.fill("#time", "3")
        assert tab.inner_text("#now").startswith("t = 4:") and tab.get_attribute("#result", "src") != first
        shots = [tab.fill("#wipe", value) or tab.locator("#stage").screenshot() for value in ("0", "100")]
        assert (
            shots[0] != shots[1]
            and tab.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 5
        )
        assert not trouble
