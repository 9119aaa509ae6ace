"""`tsiwarp info`."""

import json
from typing import Any

import click

from tsiwarp._cli import options as shared
from tsiwarp._cli.console import printable


@click.command()
@shared.reading
@shared.as_json
def info(as_json: bool, **options: Any) -> None:
    """Show how SOURCE is read: its frames, their type and their times."""
    from tsiwarp._cli import opening

    sequence = opening.open_sequence(options)
    layout, repeats = sequence._layout, opening.warn_of_repeats(sequence, options)
    facts = {
        "count": len(sequence),
        "shape": list(layout.shape),
        "dtype": layout.dtype,
        "channel_axis": sequence.channel_axis,
        "times_from": sequence.times_from,
        "times": sequence.times.tolist(),
        "dates": layout.clock,
        "parameters": sequence._names,
        "repeated": repeats,
    }
    if as_json:
        click.echo(json.dumps(facts))
        return
    channels = f", {layout.channels} channels{' with alpha' * layout.alpha}" * (
        layout.channel_axis is not None
    )
    lines = {
        "frames": (
            f"{len(sequence)} "
            f"({opening.listed([sequence._label(i) for i in sorted({0, len(sequence) - 1})])})"
        ),
        "shape": " x ".join(map(str, layout.spatial)) + channels,
        "type": layout.dtype,
        "times": opening.describe_times(sequence),
        "times from": sequence.times_from,
        "repeats": "not searched for, as the sequence is large" if repeats is None else len(repeats),
    }
    click.echo(printable("\n".join(f"{name:11} {value}" for name, value in lines.items())))
