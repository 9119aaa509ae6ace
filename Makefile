PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/base.installed
	$(BIN)/python scripts/reconstruct.py data/shock_bubble --t 3.7

# Each worker has one thread, or they would starve each other.
test: .venv/test.installed
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

lint: .venv/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/base.installed: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/test.installed .venv/lint.installed: .venv/%.installed: .venv/base.installed
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
