"""`tsiwarp evaluate`."""

import json
from pathlib import Path
from typing import Any

import click

from tsiwarp._cli import console
from tsiwarp._cli import options as shared
from tsiwarp._errors import InputError

COLUMNS = {
    "l1": "L1",
    "plain_l1": "plain L1",
    "max": "max",
    "plain_max": "plain max",
    "psnr": "PSNR",
    "plain_psnr": "plain PSNR",
}


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.4g}"


def _table(result: dict[str, Any], model: Any) -> str:
    labels = [model._engine.domain.row_label(row) for row in result["frames"]]
    width = max(map(len, labels))
    lines = [f"{'frame':{width}}" + "".join(f"{title:>12}" for title in COLUMNS.values())]
    for label, row in [*zip(labels, result["frames"], strict=True), ("mean", result)]:
        lines.append(
            f"{label:{width}}" + "".join(f"{_figure(row[key]):>12}" for key in COLUMNS if key in row)
        )
    best = ", ".join(model._engine.domain.row_label(entry) for entry in result["suggestions"][:5])
    return "\n".join(
        [*lines, "", result["note"], f"One more snapshot would help most at, in this order: {best}"]
    )


def _truth(folder: str, options: dict[str, Any], sequence: Any) -> Any:
    from tsiwarp._files.sources import read
    from tsiwarp._times.listing import NO_TIMES

    kept = {name: options[name] for name in shared.READING if name not in ("times", "dt", "t0")}
    truth = read(folder, **kept)
    if truth.times_from == NO_TIMES:
        raise InputError(
            f"The true frames in {folder} have no times. Put each one's time in its name, or add a times.csv."
        )
    if truth.dtype != sequence.dtype and truth.dtype.kind != "f":
        raise InputError(
            f"The true frames hold {truth.dtype}, but the others {sequence.dtype}, so their units differ. "
            "Convert them."
        )
    if truth._names != sequence._names:
        raise InputError(
            f"The true frames have the parameters {truth._names}, but the others {sequence._names}. "
            "Use the same columns."
        )
    sequence._inputs += truth._inputs
    return truth


@click.command()
@click.option(
    "--truth", metavar="FOLDER", help="Score against these true frames, rather than leaving frames out."
)
@click.option("--report", type=Path, help="Also write a self-contained HTML page.")
@shared.as_json
@shared.reading
@shared.fitting
def evaluate(truth: str | None, report: Path | None, as_json: bool, **options: Any) -> None:
    """Leave each inner frame of SOURCE out in turn, and measure the error beside a plain blend's."""
    from tsiwarp._cli import opening

    sequence = opening.open_sequence(options)
    opening.announce(sequence)
    true_frames = None if truth is None else _truth(truth, options, sequence)
    model = opening.open_model(sequence, options)
    opening.check_targets([report] if report else [], sequence)
    from tsiwarp._jobs.evaluation import Trial, assess
    from tsiwarp._report.page import Page

    page = Page(model)
    with opening.executor(options) as executor, console.progress(0, "frame") as bar:

        def watch(i: int, count: int, row: dict[str, Any], trial: Trial) -> None:
            if report:
                page.add(i, count, row, trial)
            bar.total = count
            bar.update()

        result = assess(model, true_frames, None, executor, watch)
    result["warnings"] = list(console.state.warnings)
    if report:
        given = {
            f"--{name.replace('_', '-')}": value
            for name, value in options.items()
            if name in (*shared.READING, *shared.FITTING) and value not in (None, "")
        }
        settings = {
            "source": " ".join(options["source"]),
            "times from": sequence.times_from,
            "--method": "local",
            "--preset": "default",
        }
        page.write(
            report, result, settings | {name: value for name, value in given.items() if value is not False}
        )
        console.note(f"Wrote the report {report}.")
    click.echo(json.dumps(result) if as_json else console.printable(_table(result, model)))
