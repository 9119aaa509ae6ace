"""Make the chooser's weights from data that these scripts make: `python -m training`."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "benchmarks"))  # for its solvers
