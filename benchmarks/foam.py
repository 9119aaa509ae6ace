"""Runs of OpenFOAM's tutorials, from Debian's `openfoam` and `openfoam-examples`, for `meshes.py`."""

import gzip
import os
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

TUTORIALS = Path(os.environ.get("FOAM_TUTORIALS", "/usr/share/doc/openfoam-examples/examples"))
ENVIRONMENT = {"WM_PROJECT_DIR": "/usr/share/openfoam"} | os.environ
WRITTEN = 20  # time steps after the first


class Tutorial(NamedTuple):
    path: str
    commands: str
    end: float
    fields: str  # that are scored


# These train the chooser, and chose the fit's constants.
RUNS = {
    "forward_step": Tutorial(
        "compressible/rhoCentralFoam/forwardStep", "blockMesh; rhoCentralFoam", 2, "p U"
    ),
    "oblique_shock": Tutorial(
        "compressible/rhoCentralFoam/obliqueShock", "blockMesh; rhoCentralFoam", 2, "T"
    ),
    "wedge": Tutorial("compressible/rhoCentralFoam/wedge15Ma5", "blockMesh; rhoCentralFoam", 0.06, "p"),
    "shock_tube": Tutorial(
        "compressible/rhoCentralFoam/shockTube", "blockMesh; setFields; rhoCentralFoam", 0.007, "T"
    ),
    "jet": Tutorial("compressible/rhoCentralFoam/LadenburgJet60psi", "blockMesh; rhoCentralFoam", 2e-5, "p"),
    "cavity": Tutorial("incompressible/icoFoam/cavity/cavity", "blockMesh; icoFoam", 0.2, "U p"),
    "elbow": Tutorial("incompressible/icoFoam/elbow", "fluentMeshToFoam elbow.msh; icoFoam", 10, "U"),
    "scalar_front": Tutorial(
        "basic/scalarTransportFoam/pitzDaily", "blockMesh; scalarTransportFoam", 0.02, "T"
    ),
    "flange": Tutorial(
        "basic/laplacianFoam/flange", "ansysToFoam flange.ans -scale 0.001; laplacianFoam", 2, "T"
    ),
    "dam": Tutorial(
        "multiphase/interFoam/laminar/damBreak/damBreak",
        "blockMesh; setFields; interFoam",
        0.5,
        "alpha.water U",
    ),
    "hot_room": Tutorial(
        "heatTransfer/buoyantPimpleFoam/hotRoom", "blockMesh; setFields; buoyantPimpleFoam", 400, "T U"
    ),
    "step_iterations": Tutorial("incompressible/simpleFoam/pitzDaily", "blockMesh; simpleFoam", 200, "U p"),
    "lock_exchange": Tutorial(
        "multiphase/twoLiquidMixingFoam/lockExchange",
        "blockMesh; setFields; twoLiquidMixingFoam",
        40,
        "alpha.sludge",
    ),
    "flame": Tutorial(
        "combustion/reactingFoam/laminar/counterFlowFlame2D", "blockMesh; reactingFoam", 0.1, "T CO2"
    ),
    "hartmann": Tutorial("electromagnetics/mhdFoam/hartmann", "blockMesh; mhdFoam", 0.2, "U"),
    "pipe_junction": Tutorial("incompressible/pimpleFoam/RAS/TJunction", "blockMesh; pimpleFoam", 0.3, "p k"),
    "charged_wire": Tutorial(
        "electromagnetics/electrostaticFoam/chargedWire", "blockMesh; electrostaticFoam", 0.01, "rho"
    ),
}

# These chose no constant.
UNSEEN = {
    "tank": Tutorial(
        "compressible/sonicLiquidFoam/decompressionTank", "blockMesh; sonicLiquidFoam", 1e-4, "p"
    ),
    "bump": Tutorial("incompressible/shallowWaterFoam/squareBump", "blockMesh; shallowWaterFoam", 10, "h"),
    "prism": Tutorial("compressible/sonicFoam/RAS/prism", "blockMesh; sonicFoam", 1e-4, "p k"),
    "turbulent_cavity": Tutorial("incompressible/pisoFoam/RAS/cavity", "blockMesh; pisoFoam", 2, "U k"),
    "settling": Tutorial(
        "multiphase/driftFluxFoam/RAS/dahl", "blockMesh; driftFluxFoam", 200, "alpha.sludge"
    ),
    "four_phases": Tutorial(
        "multiphase/multiphaseInterFoam/laminar/damBreak4phase",
        "blockMesh; setFields; multiphaseInterFoam",
        0.4,
        "alpha.oil",
    ),
    "plate": Tutorial(
        "stressAnalysis/solidDisplacementFoam/plateHole", "blockMesh; solidDisplacementFoam", 20, "D"
    ),
}


def foam(case: Path, command: str) -> None:
    subprocess.run(command.split(), cwd=case, env=ENVIRONMENT, check=True, stdout=subprocess.DEVNULL)


def prepare(tutorial: str, case: Path, end: float, written: int = WRITTEN) -> None:
    shutil.copytree(TUTORIALS / tutorial, case)
    for file in list(case.rglob("*.gz")):
        file.with_suffix("").write_bytes(gzip.decompress(file.read_bytes()))
        file.unlink()
    for original in list(case.rglob("*.orig")):
        shutil.rmtree(original.with_suffix(""), ignore_errors=True)
        original.rename(original.with_suffix(""))
    settings = {
        "endTime": end,
        "writeInterval": end / written,
        "writeControl": "adjustableRunTime",
        "functions": "{}",
    }
    for name, value in (settings | {"writePrecision": 8, "startFrom": "startTime", "startTime": 0}).items():
        foam(case, f"foamDictionary system/controlDict -entry {name} -set {value}")


def run(name: str, folder: Path) -> Path:
    """The finished case, which is kept in `folder`."""
    tutorial, case, draft = (RUNS | UNSEEN)[name], folder / name, folder / f"{name}.running"
    if not case.exists():
        shutil.rmtree(draft, ignore_errors=True)
        prepare(tutorial.path, draft, tutorial.end)
        for command in tutorial.commands.split(";"):
            foam(draft, command)
        draft.rename(case)
    (case / "case.foam").touch()
    return case
