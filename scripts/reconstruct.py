#!/usr/bin/env python3
"""`tsiwarp reconstruct`, from a checkout."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from tsiwarp._cli.main import main

    main(["reconstruct", *sys.argv[1:]])
