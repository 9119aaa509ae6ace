"""The options that the commands share."""

from collections.abc import Callable
from math import isfinite
from typing import Any

import click

from tsiwarp._cli import console

Decorator = Callable[[Any], Any]


def _together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def _quieten(context: click.Context, parameter: click.Parameter, quiet: bool) -> None:
    console.state.quiet = quiet


def _selection(
    context: click.Context, parameter: click.Parameter, entries: tuple[str, ...]
) -> dict[str, int] | None:
    try:
        return {
            name.strip(): int(index)
            for entry in entries
            for name, index in (pair.split("=") for pair in entry.split(","))
        } or None
    except ValueError:
        raise click.BadParameter("give an axis and an index, such as series=1 or Z=4.") from None


def positive(context: click.Context, parameter: click.Parameter, value: float | None) -> float | None:
    if value is not None and not (isfinite(value) and value > 0):
        raise click.BadParameter("give a positive number.")
    return value


READING = (
    "times",
    "dt",
    "t0",
    "time_format",
    "field",
    "select",
    "time_axis",
    "channel_axis",
    "palette_indices",
    "nodata",
)
reading = _together(
    click.argument("source", nargs=-1, required=True),
    click.option(
        "--times",
        metavar="LIST|FILE",
        help="The frames' times, as 0,0.5,2, or a table of times or parameters.",
    ),
    click.option("--dt", type=float, help="The time between frames."),
    click.option("--t0", type=float, help="The first frame's time."),
    click.option("--time-format", metavar="CODES", help="How to read clock stamps, such as %y%m%d%H%M."),
    click.option("--field", metavar="NAME", help="The array or column to read."),
    click.option(
        "--select",
        metavar="AXIS=INDEX",
        multiple=True,
        callback=_selection,
        help="Choose along an extra axis, as series=1.",
    ),
    click.option("--time-axis", metavar="AXIS", help="The TIFF or NetCDF axis to take as time."),
    click.option(
        "--channel-axis", type=int, help="The axis of a plain stack that holds channels; -1 is the last."
    ),
    click.option(
        "--palette-indices", is_flag=True, help="Take a palette's indices as the data, not its colours."
    ),
    click.option("--nodata", type=float, help="The value that means no data."),
    click.option("--drop-repeats", is_flag=True, help="Leave out frames that repeat the one before."),
    click.option(
        "--quiet",
        "-q",
        is_flag=True,
        expose_value=False,
        callback=_quieten,
        help="Show warnings and errors only.",
    ),
)

FITTING = ("method", "preset", "boundary", "mask", "snapshots", "degree", "optimiser")
fitting = _together(
    click.option("--method", type=click.Choice(["local", "paper"]), help="[default: local]"),
    click.option("--preset", type=click.Choice(["default", "fast"]), help="fast gives up some accuracy."),
    click.option(
        "--boundary",
        metavar="KINDS",
        help="open, wall or periodic: one word, or for each axis as wall:open,periodic.",
    ),
    click.option("--mask", metavar="FILE", help="A picture or array that is not zero where pixels stay put."),
    click.option("--snapshots", metavar="LIST", help="Paper's method: the times of the frames to blend."),
    click.option(
        "--degree",
        metavar="N[,N]",
        help="Paper's method: the polynomial degree, or one for each axis. [default: 3]",
    ),
    click.option(
        "--optimiser", type=click.Choice(["adam", "subgradient"]), help="Paper's method. [default: adam]"
    ),
    click.option("--device", help="A torch device. [default: cpu]"),
    click.option("--scheduler", metavar="ADDRESS", help="Work on this Dask cluster."),
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
