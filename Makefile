PYTHON ?= python3
BIN = .venv/bin
PYTEST = $(BIN)/python -m pytest --numprocesses=2 --dist=worksteal

.PHONY: run test test-slow test-all lint docs

run: .venv/installed
	$(BIN)/python experiments/run.py --config=experiments/ullah_p1dcnn.py --or_simulate

test: .venv/installed
	$(PYTEST) -m 'not slow'

test-slow: .venv/installed
	tests/with_slurm.sh $(PYTEST) -m slow

test-all: test test-slow

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: .venv/installed
	$(BIN)/sphinx-build --fail-on-warning --keep-going --quiet --fresh-env docs build/docs

.venv/installed: setup.cfg pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "eegjax needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
