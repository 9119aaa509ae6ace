"""`tsiwarp upsample`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from tsiwarp._cli import console
from tsiwarp._cli import options as shared
from tsiwarp._errors import InputError


@click.command()
@click.option(
    "--factor",
    type=click.IntRange(1),
    help="Split each interval into this many: (n - 1) * factor + 1 frames.",
)
@click.option("--step", type=float, callback=shared.positive, help="Or make a frame every so much time.")
@click.option(
    "--output", "-o", required=True, help="A folder, or a .mp4, .mkv, .gif, .tif, .h5, .npy or .npz file."
)
@click.option(
    "--fps",
    type=float,
    callback=shared.positive,
    help="Playback rate. [default: real time for a movie, else 25]",
)
@click.option("--lossless", is_flag=True, help="Lossless video of up to 16 bits, in .mkv or .avi.")
@shared.reading
@shared.fitting
def upsample(
    factor: int | None, step: float | None, output: str, fps: float | None, lossless: bool, **options: Any
) -> None:
    """Write SOURCE with frames in between. An interrupted run into a folder resumes."""
    from tsiwarp._cli import opening
    from tsiwarp._files import writing

    if (factor is None) == (step is None):
        raise InputError("Give either --factor or --step.")
    sequence, target = opening.open_sequence(options), Path(output)
    if sequence.times.ndim > 1:
        raise InputError(
            "upsample works along one parameter, but these frames have several. Use reconstruct --at."
        )
    opening.announce(sequence)
    model = opening.open_model(sequence, options)
    from tsiwarp._jobs.upsampling import finer_times, stream
    from tsiwarp._model.storage import identity

    times, folder = finer_times(options.get("all_times", model.times), factor, step), None
    model._points(times[[0, -1]])
    if writing.is_folder(output):
        if fps or lossless:
            raise InputError("--fps and --lossless apply to video, not to a folder. Leave them out.")
        folder = writing.Folder(target, sequence, times, identity(model._engine, times))
    else:
        opening.check_targets([target], sequence)
        plan = writing.plan(sequence, target.suffix, times, True, fps, lossless)
    opening.warn_of_repeats(sequence, options)

    with opening.executor(options) as executor, console.progress(len(times), "frame") as bar:
        if folder:
            finished = {i for i in range(len(times)) if folder.file(i).exists()}
            if finished:
                console.note(f"Resuming: {len(finished)} of {len(times)} frames are finished.")
            bar.update(len(finished))
            for made in stream(model._engine, times, executor, finished.__contains__):
                folder.put(*made)
                bar.update()
            folder.finish()
        else:

            def frames() -> Iterator[Any]:
                for made in stream(model._engine, times, executor):
                    yield made.frame
                    bar.update()

            writing.write_file(target, frames(), plan)
    console.note(f"Wrote {len(times)} frames.")
    if target.suffix == ".npy":
        console.note("A .npy file holds no times; .npz, .tif and .h5 do.")
    click.echo(output)
