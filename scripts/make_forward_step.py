"""Make `data/forward_step`: OpenFOAM's Mach 3 tutorial, at half its resolution, as a VTK series."""

import os
import re
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import pyvista

TUTORIALS = Path(os.environ.get("FOAM_TUTORIALS", "/usr/share/doc/openfoam-examples/examples"))
TARGET = Path(__file__).resolve().parents[1] / "data" / "forward_step"
TIMES = (0.2, 0.4, 0.6, 0.8, 1.0, 1.2)
FIELDS = ("p", "T", "U")


def solve(case: Path) -> None:
    shutil.copytree(TUTORIALS / "compressible/rhoCentralFoam/forwardStep", case)
    blocks = case / "system/blockMeshDict"
    blocks.write_text(
        re.sub(
            r"\((\d+) (\d+) 1\) simple",
            lambda n: f"({int(n[1]) // 2} {int(n[2]) // 2} 1) simple",
            blocks.read_text(),
        )
    )
    environment = {"WM_PROJECT_DIR": "/usr/share/openfoam"} | os.environ
    for command in (
        f"foamDictionary system/controlDict -entry endTime -set {TIMES[-1]}",
        "blockMesh",
        "rhoCentralFoam",
    ):
        subprocess.run(command.split(), cwd=case, env=environment, check=True, stdout=subprocess.DEVNULL)


def export(case: Path) -> None:
    (case / "case.foam").touch()
    reader, entries = pyvista.OpenFOAMReader(case / "case.foam"), []
    TARGET.mkdir(exist_ok=True)
    for number, time in enumerate(TIMES):
        reader.set_active_time_value(time)
        solved = reader.read()["internalMesh"]
        assert isinstance(solved, pyvista.UnstructuredGrid)
        mesh = pyvista.UnstructuredGrid()
        mesh.copy_structure(solved)
        mesh.cell_data.update({name: solved.cell_data[name] for name in FIELDS})
        mesh.save(TARGET / f"step_{number}.vtu")
        entries.append(f'<DataSet timestep="{time}" file="step_{number}.vtu"/>')
    lines = ['<VTKFile type="Collection"><Collection>', *entries, "</Collection></VTKFile>\n"]
    (TARGET / "step.pvd").write_text("\n".join(lines))


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        solve(Path(scratch, "case"))
        export(Path(scratch, "case"))
