import ast
import sys
from collections import Counter
from pathlib import Path

import pytest


def test_the_plugin_needs_only_what_paraview_ships_and_holds_paths_as_text(cli, monkeypatch):
    monkeypatch.setattr(sys, "executable", odd := '/it\'s """ {a}\\\né\udcff/python')
    monkeypatch.setenv("LD_LIBRARY_PATH", odd)
    ran = cli("paraview")
    assert (ran.status, ran.out) == (0, "tsiwarp_plugin.py\n") and "Manage Plugins" in ran.err
    tree = ast.parse(Path("tsiwarp_plugin.py").read_text("utf-8"), feature_version=(3, 9))
    values = [(node.targets[0].id, node.value) for node in tree.body if isinstance(node, ast.Assign)]
    assert ast.literal_eval(dict(values)["INTERPRETER"]) == odd
    assert ast.literal_eval(dict(values)["SEARCH_PATHS"])["LD_LIBRARY_PATH"] == odd
    names = [name for name, _ in values] + [node.name for node in tree.body if hasattr(node, "name")]
    assert Counter(names).most_common(1)[0][1] == 1  # or one module's name would replace another's
    modules = {
        (getattr(node, "module", None) or node.names[0].name).partition(".")[0]
        for node in ast.walk(tree)
        if isinstance(node, (ast.Import, ast.ImportFrom))
    }
    assert modules - sys.stdlib_module_names == {"numpy", "paraview", "vtkmodules"}
    assert not modules & {"pickle", "socket"}


def test_it_replaces_only_its_own_file_unless_one_is_named(ok, refused):
    ok("paraview")
    ok("paraview")
    Path("tsiwarp_plugin.py").write_text("mine")
    assert "did not write it" in refused("paraview") and Path("tsiwarp_plugin.py").read_text() == "mine"
    ok("paraview -o tsiwarp_plugin.py")


@pytest.mark.parametrize("name", ["plugin.xml", "plugin", "v1.2.py", "paraview.py", "json.py", "."])
def test_names_that_paraview_cannot_load(refused, name):
    assert "name" in refused(f"paraview -o {name}").lower() and not list(Path().iterdir())
