"""Join the modules of `plugin/` into the one file that ParaView loads."""

import ast
import os
import re
import site
import sys
from pathlib import Path

from tsiwarp import __version__
from tsiwarp._errors import InputError
from tsiwarp._paraview.plugin.connection import SEARCH_VARIABLES

MODULES = ("wire", "packing", "changes", "connection", "session", "filter")
PARAVIEWS_MODULES = {"paraview", "vtk", "vtkmodules", "numpy", "matplotlib", "mpi4py"}
TITLE = '"""The Tsiwarp filter for ParaView, written by `tsiwarp paraview`.'
MEND = "import inspect; inspect.getargspec = inspect.getfullargspec"
HEAD = f'''{TITLE} Write it again if it or Python moves.

Load it with Tools > Manage Plugins, or LoadPlugin. Where ParaView cannot import getargspec, as in Debian 12,
run it as a script instead (paraview --script FILE), and it loads itself.
"""

from __future__ import annotations

import inspect

if not hasattr(inspect, "getargspec"):  # ParaView 5.11.0 needs it, and Python 3.11 has dropped it
    inspect.getargspec = inspect.getfullargspec

paraview_plugin_version = {__version__!r}
'''
TAIL = """
if __name__ == "__main__":
    from paraview.simple import LoadPlugin

    LoadPlugin(globals().get("__file__", WRITTEN_TO))  # the window gives a script no name
"""


def check_name(target: Path) -> None:
    """ParaView imports the file as a module, and finds the filter by that module's name."""
    if target.suffix != ".py" or not re.fullmatch(r"[\w -]+", target.stem):
        raise InputError(
            f"ParaView cannot load a plugin named {target.name}. Give NAME.py, where NAME has only letters, "
            "digits, spaces, - and _."
        )
    if target.stem in sys.stdlib_module_names | PARAVIEWS_MODULES:
        raise InputError(f"{target.name} would hide ParaView's module {target.stem}. Choose another name.")


def _search_paths() -> dict[str, str]:
    """Those of this process, as a cluster's modules set them, and a checkout that is not installed."""
    paths = {name: os.environ[name] for name in SEARCH_VARIABLES if os.environ.get(name)}
    home, entries = Path(__file__).parents[2], paths.pop("PYTHONPATH", "").split(os.pathsep)
    installed = any(home == Path(own) for own in (*site.getsitepackages(), site.getusersitepackages()))
    entries = [str(home)] * (not installed) + [os.path.abspath(entry) for entry in entries if entry]
    return paths | ({"PYTHONPATH": os.pathsep.join(dict.fromkeys(entries))} if entries else {})


def _body(name: str) -> str:
    """Without the imports that joining makes needless."""
    lines = (Path(__file__).with_name("plugin") / f"{name}.py").read_text("utf-8").splitlines(keepends=True)
    for node in reversed(ast.parse("".join(lines)).body):
        if isinstance(node, ast.ImportFrom) and str(node.module).startswith(("tsiwarp", "__future__")):
            del lines[node.lineno - 1 : node.end_lineno]
    return "".join(lines)


def plugin_source(target: Path) -> str:
    values = {
        "INTERPRETER": sys.executable,
        "SEARCH_PATHS": _search_paths(),
        "WRITTEN_TO": str(target.absolute()),
    }
    installation = "".join(f"{name} = {value!a}\n" for name, value in values.items())
    return "\n".join([HEAD + installation, *map(_body, MODULES), TAIL])
