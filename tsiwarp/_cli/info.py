"""`tsiwarp info`."""

import json
from typing import TYPE_CHECKING, Any

import click

from tsiwarp._cli import options as shared
from tsiwarp._cli.console import printable

if TYPE_CHECKING:
    from tsiwarp._description.field import Field


def _shape(field: "Field") -> str:
    channels = f", {field.channels} channels{' with alpha' * field.alpha}" * (field.channel_axis is not None)
    return (
        " x ".join(map(str, field.spatial)) + f" {field.location}" * (field.location != "pixels") + channels
    )


def _meaning(field: "Field") -> str:
    coding = field.coding
    packed = not coding.unpacked and (coding.scale, coding.offset) != (1, 0)
    notes = {
        f"{coding.scale:g} x value {coding.offset:+g} {field.units}" if packed else field.units: packed
        or field.units,
        "labels": field.rule == "label",
        f"no data {', '.join(f'{code:g}' for code in coding.missing)}": coding.missing
        and not coding.unpacked,
        f"undetect {coding.undetect}": coding.undetect is not None,
        "periodic": field.periodic,
    }
    return "".join(f", {text}" for text, applies in notes.items() if applies)


@click.command()
@shared.reading
@shared.as_json
def info(as_json: bool, **options: Any) -> None:
    """Show how SOURCE is read: its frames, their fields and their times."""
    from tsiwarp._cli import opening
    from tsiwarp._description.recognition import warn_of_undeclared_code
    from tsiwarp._files.source import label

    source = opening.open_input(options).source
    fields, clock, repeats = (
        source.outline.moving,
        source.outline.clock,
        opening.warn_of_repeats(source, options),
    )
    for field in fields if repeats is not None else ():
        warn_of_undeclared_code(field, field.decode(source.frames(field)[source.having(field)[0]]))
    first = fields[0]
    facts = {
        "count": len(source),
        "shape": list(first.shape),
        "dtype": first.presented,
        "channel_axis": first.stack_channel_axis,
        "times_from": source.times_from,
        "times": source.times.tolist(),
        "dates": clock.dated,
        "calendar": clock.calendar,
        "parameters": source.names,
        "repeated": repeats,
        "fields": [
            {
                "name": f.key,
                "shape": list(f.shape),
                "dtype": f.presented,
                "units": f.units,
                "location": f.location,
                "labels": f.rule == "label",
            }
            for f in fields
        ],
    }
    if as_json:
        click.echo(json.dumps(facts))
        return
    ends = [label(source.places[i]) for i in sorted({0, len(source) - 1})]
    lines = [("frames", f"{len(source)} ({opening.listed(ends)})")]
    lines += (
        [("field", f"{f.key}: {_shape(f)}, {f.presented}{_meaning(f)}") for f in fields] if first.key else []
    )
    lines += [] if first.key else [("shape", _shape(first)), ("type", first.presented + _meaning(first))]
    lines += [
        (
            "times",
            opening.describe_times(source)
            + f" ({clock.calendar} calendar)" * (clock.dated and not clock.unix),
        ),
        ("times from", source.times_from),
        ("repeats", "not searched for, as the sequence is large" if repeats is None else str(len(repeats))),
    ]
    click.echo(printable("\n".join(f"{name:11} {value}" for name, value in lines)))
