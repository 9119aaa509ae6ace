"""The `--compare` sheet: neighbours, plain blend, result, displacement and estimated error."""

from io import BytesIO
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw, PngImagePlugin
from torchvision.utils import make_grid

from tsiwarp._files.atomic import replacing
from tsiwarp._formats.part import SOFTWARE
from tsiwarp._model.model import Model
from tsiwarp._report import pictures

CAPTION = 26  # pixels


def _captioned(image: Image.Image, text: str) -> torch.Tensor:
    panel = Image.new("RGB", (max(image.width, 420), image.height + CAPTION), "white")
    panel.paste(image, (0, CAPTION))
    ImageDraw.Draw(panel).text((2, 4), text, "black", font_size=15)
    return torch.from_numpy(np.array(panel)).permute(2, 0, 1)


def write_sheet(target: Path, model: Model, t: float) -> None:
    recipe, times, moves = model._engine.recipe, model.times, model.displacement(t)
    blended = np.array([move.time for move in moves]) if len(moves) > 1 else times
    after = int(np.clip(np.searchsorted(blended, t), 1, len(blended) - 1))
    early, late = blended[after - 1], blended[after]
    first, second, result = (recipe.inward(model(time)) for time in (early, late, t))
    paint = pictures.Painter.of([first, second], recipe.layout.is_colour)
    move = min(moves, key=lambda move: abs(move.time - early))
    arrows, longest = pictures.displacement(torch.as_tensor(move.field))
    error = recipe.inward(model.error(t))[: 3 if paint.colour else 1].mean(0, keepdim=True)
    top = pictures.value_range(pictures.flat(error))[1]
    panels = {
        f"Frame at {model._engine.domain.label(early)}": paint(first),
        f"Frame at {model._engine.domain.label(late)}": paint(second),
        f"Plain blend at {model._engine.domain.label(t)}": paint(
            torch.lerp(first, second, (t - early) / (late - early))
        ),
        f"tsiwarp at {model._engine.domain.label(t)}": paint(result),
        f"Displacement to {model._engine.domain.label(move.time)}, up to {longest:.1f} px": arrows,
        f"Estimated error, from 0 to {top:.3g}": pictures.heat_map(error, top),
    }
    grid = make_grid(
        [_captioned(image, text) for text, image in panels.items()], nrow=2, padding=8, pad_value=255
    )
    notes, data = PngImagePlugin.PngInfo(), BytesIO()
    notes.add_text("Software", SOFTWARE)
    Image.fromarray(grid.permute(1, 2, 0).numpy()).save(
        data, "PNG" if target.suffix.lower() == ".png" else "JPEG", pnginfo=notes, quality=92
    )
    with replacing(target) as temporary:
        temporary.write_bytes(data.getvalue())
