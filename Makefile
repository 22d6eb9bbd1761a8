PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest --numprocesses=2 --dist=worksteal

.PHONY: run test test-slow test-all test-newest lint docs

run: $(VENV)/installed
	$(BIN)/python experiments/run.py --config=experiments/ullah_p1dcnn.py --or_simulate

test: $(VENV)/installed
	$(PYTEST) -m 'not slow'

test-slow: $(VENV)/installed
	tests/with_slurm.sh $(PYTEST) -m slow

test-all: test test-slow

# The newest JAX needs a recent Python, so give one as PYTHON.
test-newest:
	$(MAKE) test VENV=.venv-newest

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: $(VENV)/installed
	$(BIN)/sphinx-build --fail-on-warning --keep-going --quiet --fresh-env docs build/docs

$(VENV)/installed: setup.cfg pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "eegjax needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
