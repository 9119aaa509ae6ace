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
    from tsiwarp._model.storage import write_resumably

    total = model._engine.domain.window_count
    with opening.executor(options) as executor:
        counts = write_resumably(output, model._engine, executor)
        if done := next(counts):
            console.note(f"Resuming: {done} of {total} windows are finished.")
        with console.progress(total - done, "window") as bar:
            for _ in counts:
                bar.update()
    click.echo(output)
