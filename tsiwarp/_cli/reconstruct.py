"""`tsiwarp reconstruct`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tsiwarp._cli import console
from tsiwarp._cli import options as shared
from tsiwarp._errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from tsiwarp._files.sequence import Sequence
    from tsiwarp._formats.output import Output

SHEET_SUFFIXES = (".png", ".jpg", ".jpeg")


def _plans(
    output: str | None, sequence: "Sequence", queries: "np.ndarray"
) -> "list[tuple[Path, Output, np.ndarray]]":
    """Each file to write, how, and the queries that it holds."""
    from tsiwarp._cli.queries import labels
    from tsiwarp._files import writing
    from tsiwarp._files.discovery import RESULT_PREFIX

    if output and not writing.is_folder(output):
        return [
            (
                Path(output),
                writing.plan(sequence, Path(output).suffix, queries[:, 0], len(queries) > 1),
                queries,
            )
        ]
    suffix = sequence._layout.suffix
    return [
        (
            Path(output or "", f"{RESULT_PREFIX}{label}{suffix}"),
            writing.plan(sequence, suffix, point[:1], False),
            point[None],
        )
        for label, point in zip(labels(queries, sequence), queries, strict=True)
    ]


def _error_plan(target: Path, sequence: "Sequence", queries: "np.ndarray") -> "Output":
    """Errors are fractions of a count, so formats that can hold floats get them."""
    from tsiwarp._files import writing

    plan = writing.plan(sequence, target.suffix, queries[:, 0], len(queries) > 1)
    layout = replace(plan.layout, nodata=None, palette=None, alpha=False)
    if target.suffix.lower() in (".npy", ".npz", ".tif", ".tiff", ".h5", ".hdf5"):
        layout = replace(layout, dtype=layout.real)
    return replace(plan, layout=layout)


def _say_used(model: Any, sequence: "Sequence", point: "np.ndarray") -> str:
    if len(point) > 1:
        return model._engine.domain.label(point)
    grid = model._engine.grid
    own = (grid.axes[0] == point[0]).nonzero()[0]
    used = [
        sequence._label(grid.index[i])
        for i in (own if len(own) else model._engine.domain.span(0, point[0]).members)
    ]
    return f"{model._engine.domain.label(point)} from {', '.join(used)}"


@click.command()
@click.option(
    "--t", "-t", "wanted", metavar="TIME", multiple=True, help="The time to reconstruct; may be repeated."
)
@click.option(
    "--at",
    metavar="NAME=VALUE,...",
    multiple=True,
    help="The same for several parameters, as t=0.37,mach=1.6.",
)
@click.option(
    "--output",
    "-o",
    help="A file, whose suffix picks the format, or a folder. [default: reconstruction_t<time>]",
)
@click.option(
    "--compare", type=Path, help="Also draw a sheet with the neighbours, a plain blend and the displacement."
)
@click.option(
    "--error-map",
    type=Path,
    help="Also write the estimated absolute error; .tif and .npy keep its fractions.",
)
@click.option("--extrapolate", is_flag=True, help="Allow times outside the frames' range.")
@shared.reading
@shared.fitting
def reconstruct(
    wanted: tuple[str, ...],
    at: tuple[str, ...],
    output: str | None,
    compare: Path | None,
    error_map: Path | None,
    extrapolate: bool,
    **options: Any,
) -> None:
    """Reconstruct the frame at a time between the frames of SOURCE.

    SOURCE is a folder, a quoted glob, a list of files, a stack, a video or a saved model.
    """
    import numpy as np

    from tsiwarp._cli import opening
    from tsiwarp._cli.queries import parse_queries
    from tsiwarp._files.writing import write_file

    if not wanted and not at:
        raise InputError(
            "Say which frame to reconstruct, with --t TIME, or with --at NAME=VALUE,... "
            "for several parameters."
        )
    sequence = opening.open_sequence(options)
    opening.announce(sequence)
    queries, model = parse_queries(wanted, at, sequence), opening.open_model(sequence, options)
    model._extrapolate |= extrapolate
    engine, queries = model._engine, model._points(queries)[0].numpy()
    plans = _plans(output, sequence, queries)
    error_plan = error_map and _error_plan(error_map, sequence, queries)
    if compare and (compare.suffix.lower() not in SHEET_SUFFIXES or queries.shape != (1, 1)):
        raise InputError(
            "--compare draws one time of one parameter, as .png or .jpg. Give a single --t, and such a name."
        )
    opening.check_targets(
        [target for target, _, _ in plans] + [path for path in (compare, error_map) if path], sequence
    )

    errors = []
    with opening.executor(options) as executor, console.progress(len(queries), "frame") as bar:
        if executor:
            engine.prefit({key for point in queries for key in engine.domain.keys_needed(point)}, executor)

        def make(point: np.ndarray) -> np.ndarray:
            ((_, answer),) = engine.answers(model._points(point[None])[0], errors=True)
            frame, error = (engine.recipe.outward(values).cpu().numpy() for values in answer[:2])
            mean = float(np.nanmean(error)) if np.isfinite(error).any() else float("nan")
            console.note(f"{_say_used(model, sequence, point)}; estimated mean error {mean:.3g}")
            errors.extend([error] if error_map else [])
            bar.update()
            return frame

        for target, plan, points in plans:
            write_file(target, map(make, points), plan)
            bar.clear()
            click.echo(target)
    if error_map and error_plan:
        write_file(
            error_map, map(np.nan_to_num, errors) if error_plan.layout.dtype[0] != "f" else errors, error_plan
        )
        console.note(f"Wrote the error map {error_map}.")
    if compare:
        from tsiwarp._report.sheet import write_sheet

        write_sheet(compare, model, float(queries[0, 0]))
        console.note(f"Wrote the sheet {compare}.")
