"""`tsiwarp fit`."""

from pathlib import Path
from typing import Any

import click

from tsiwarp._cli import console
from tsiwarp._cli import options as shared
from tsiwarp._errors import InputError


@click.command()
@click.option("--output", "-o", required=True, type=Path, help="The model to write, as NAME.safetensors.")
@shared.reading
@shared.fitting
def fit(output: Path, **options: Any) -> None:
    """Fit every window of SOURCE and save one model file. An interrupted run resumes."""
    from tsiwarp._cli import opening

    if output.suffix.lower() != opening.MODEL_SUFFIX:
        raise InputError(f"A model is a {opening.MODEL_SUFFIX} file, unlike {output}. Change the name.")
    sequence = opening.open_sequence(options)
    opening.announce(sequence)
    model = opening.open_model(sequence, options)
    opening.check_targets([output], sequence)
    from tsiwarp._model.storage import window_count

    total = window_count(model._grid, model._recipe)
    with opening.executor(options) as executor, console.progress(total, "window") as bar:
        finished: list[int] = []

        def advance(done: int) -> None:
            if done and not finished:
                console.note(f"Resuming: {done} of {total} windows are finished.")
            bar.update(done - sum(finished))
            finished[:] = [done]

        model._save(output, executor, resume=True, progress=advance)
    click.echo(output)
