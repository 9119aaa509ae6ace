"""`tsiwarp paraview`."""

import shlex
from pathlib import Path

import click

from tsiwarp._cli import console
from tsiwarp._errors import InputError, require


@click.command()
@click.option(
    "--output", "-o", type=Path, help="The plugin to write, as NAME.py. [default: tsiwarp_plugin.py]"
)
def paraview(output: Path | None) -> None:
    """Write the plugin that adds the Tsiwarp filter to ParaView. It names this Python."""
    require("pyvista", "vtk")
    from tsiwarp._files.atomic import check_target, replacing
    from tsiwarp._paraview import bundling

    target = output or Path("tsiwarp_plugin.py")
    check_target(target, [])
    bundling.check_name(target)
    if not output and target.exists() and not target.read_bytes().startswith(bundling.TITLE.encode()):
        raise InputError(f"{target} exists, and tsiwarp did not write it. Give another name with -o.")
    with replacing(target) as draft:
        draft.write_text(bundling.plugin_source(target), "utf-8")
    console.result(target)
    path = str(target.absolute())
    console.note(
        "In ParaView, load it with Tools > Manage Plugins > Load New. The filter is Filters > Temporal > "
        "Tsiwarp.\n"
        f"In pvpython:\n    LoadPlugin({path!r}, ns=globals())\n    slow = Tsiwarp(Input=reader, Factor=4)\n"
        "If ParaView cannot import getargspec, as in Debian 12, start it with\n"
        f"    paraview --script {shlex.quote(path)}\n"
        f"and in pvpython run this line first:\n    {bundling.MEND}"
    )
