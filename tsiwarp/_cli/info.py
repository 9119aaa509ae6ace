"""`tsiwarp info`."""

import json
from collections import Counter
from typing import TYPE_CHECKING, Any

import click

from tsiwarp._cli import options as shared
from tsiwarp._cli.console import printable

if TYPE_CHECKING:
    from tsiwarp._description.field import Field
    from tsiwarp._files.source import Source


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
        f"dry {field.dry}": field.dry is not None,
        f"no data {', '.join(f'{code:g}' for code in coding.missing)}": coding.missing
        and not coding.unpacked,
        f"undetect {coding.undetect}": coding.undetect is not None,
        "periodic": field.periodic,
    }
    return "".join(f", {text}" for text, applies in notes.items() if applies)


def _decisions(field: "Field", source: "Source") -> dict[str, Any]:
    periods = source.periods(field)
    return {
        "kind": field.kind,
        "ground": field.ground or "nothing says otherwise",
        "running": bool(periods and periods.running),
        "axes": [
            {"name": name, "role": "separate" if role in ("layers", "members") else role, "ground": ground}
            for name, role, ground, _ in field.axes
        ],
    }


def _field_lines(field: "Field", count: int, source: "Source") -> list[tuple[str, str]]:
    found, members = _decisions(field, source), f", {count} members" * (count > 1)
    lines = [("field", f"{field.name}: {_shape(field)}{members}, {field.presented}{_meaning(field)}")]
    lines = lines if field.name else [("shape", _shape(field)), ("type", field.presented + _meaning(field))]
    kind = field.kind + ", since a start" * found["running"]
    by_role: dict[tuple[str, str], list[str]] = {}
    for axis in found["axes"]:
        by_role.setdefault((axis["role"], axis["ground"]), []).append(axis["name"])
    axes = [
        ("  axis", f"{', '.join(names)}: {role}, because {ground}")
        for (role, ground), names in by_role.items()
    ]
    return [*lines, ("  kind", f"{kind}, because {found['ground']}"), *axes]


@click.command()
@shared.reading
@shared.as_json
def info(as_json: bool, **options: Any) -> None:
    """Show how SOURCE is read: its frames, their fields and their times."""
    from tsiwarp._cli import opening
    from tsiwarp._description.suspicions import is_worth_a_look, warn_of_suspicions
    from tsiwarp._files.source import label

    source = opening.open_input(options).source
    fields, clock, repeats = (
        source.outline.moving,
        source.outline.clock,
        opening.warn_of_repeats(source, options),
    )
    firsts = [field for field in fields if not any(index for _, index in field.member)]
    for field in filter(is_worth_a_look, firsts if repeats is not None else ()):
        frames = source.frames(field).take(source.having(field)[:2])
        warn_of_suspicions(field, field.decode(frames[0]), lambda own=frames: own.field.decode(own[-1]))  # type: ignore[misc]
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
                "labels": f.kind == "labels",
                **_decisions(f, source),
            }
            for f in fields
        ],
    }
    if as_json:
        click.echo(json.dumps(facts))
        return
    ends = [label(source.places[i]) for i in sorted({0, len(source) - 1})]
    lines = [("frames", f"{len(source)} ({opening.listed(ends)})")]
    counts = Counter(field.name for field in fields)
    lines += [line for field in firsts for line in _field_lines(field, counts[field.name], source)]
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
