"""The `--report` page. Its text travels as JSON, and the page sets it as text, never as markup."""

import json
from base64 import b64encode
from functools import partial
from importlib.resources import files
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from tsiwarp import __version__
from tsiwarp._files.atomic import replacing
from tsiwarp._model.engine import Engine
from tsiwarp._model.trial import Trial
from tsiwarp._report import pictures

PICTURE_BYTES = 12_000_000  # in all, before base64 adds a third
EVENLY, WORST = 60, 10  # frames that get pictures: spread over time, and those with the largest error
PANELS = 5


def _encoded(image: Image.Image, budget: float) -> str:
    """PNG if it fits the budget, else JPEG, made smaller until that does."""
    kind = "PNG"
    while True:
        image.save(data := BytesIO(), kind, quality=85)
        if data.tell() <= budget or min(image.size) < 8:
            return f"data:image/{kind.lower()};base64,{b64encode(data.getvalue()).decode()}"
        if kind == "JPEG":
            image = image.resize((image.width * 3 // 4, image.height * 3 // 4))
        kind = "JPEG"


class Page:
    def __init__(self, engine: Engine) -> None:
        self.engine, self.dims = engine, 0
        self.views: dict[int, dict[str, Any]] = {}
        self.worst: dict[int, float] = {}

    def add(self, i: int, count: int, row: dict[str, Any], trial: Trial) -> None:
        if i not in np.linspace(0, count - 1, EVENLY).round():
            self.worst[i] = row["l1"] or 0
            if len(self.worst) > WORST:
                del self.worst[mildest := min(self.worst, key=self.worst.__getitem__)]
                self.views.pop(mildest, None)
            if i not in self.worst:
                return
        shown = partial(pictures.laid_out, self.engine.recipe, trial.mesh)
        truth, plain, result = map(shown, (trial.truth, trial.plain, trial.result))
        paint = pictures.Painter.of([truth, plain], self.engine.recipe.field.is_colour)
        error = shown((trial.result - trial.truth)[: 3 if paint.colour else 1].abs().mean(0, keepdim=True))
        top, self.dims = (
            pictures.value_range(pictures.flat(error))[1],
            sum(size > 1 for size in truth.shape[1:]),
        )
        assert trial.move is not None
        arrows, longest = pictures.displacement(shown(trial.move, moves=True))
        images = {
            "plain": paint(plain),
            "result": paint(result),
            "truth": paint(truth),
            "error": pictures.heat_map(error, top),
            "move": arrows,
        }
        budget = PICTURE_BYTES / PANELS / min(count, EVENLY + WORST)
        self.views[i] = {
            "row": i,
            "top": top,
            "longest": longest,
            "images": {name: _encoded(image, budget) for name, image in images.items()},
        }

    def write(self, target: Path, result: dict[str, Any], settings: dict[str, Any]) -> None:
        engine, field = self.engine, self.engine.recipe.field
        data = {name: value for name, value in result.items() if name != "fields"} | {
            "labels": [engine.domain.row_label(row) for row in result["frames"]],
            "suggested": [engine.domain.row_label(entry) for entry in result["suggestions"]],
            "views": [self.views[i] for i in sorted(self.views)],
            "dims": self.dims,
            "unit": "px" if field.location == "pixels" else "in the mesh's unit",
            "heat": pictures.HEAT.tolist(),
            "settings": {name: str(value) for name, value in settings.items()}
            | {
                "frames": f"{len(engine.domain)} of {field.shape}, {field.presented}",
                "tsiwarp": __version__,
            },
        }
        text = json.dumps(data).replace("<", "\\u003c").replace(">", "\\u003e").replace("&", "\\u0026")
        page = files("tsiwarp._report").joinpath("page.html").read_text("utf-8").replace("{DATA}", text)
        with replacing(target) as temporary:
            temporary.write_text(page, "utf-8")
