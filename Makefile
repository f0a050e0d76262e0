# Each target installs what it needs into $(VENV). Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv$(if $(GPU),-$(GPU))
PINS ?=
BIN := $(VENV)/bin
# Each worker starts on one run of consecutive tests, so neighbours share their compiled programs.
PYTEST := $(BIN)/python -m pytest -n auto --dist worksteal
# pip is told to compile no byte code, so Python must keep what it compiles at the first import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint format notebooks paper bench bench-all clean
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.has-demo
	$(BIN)/python notebooks/demo.py

# The tests marked `quick`. TESTS="-k name" or TESTS=tests/api picks from all the tests instead.
test: $(VENV)/.has-test
	$(PYTEST) $(or $(TESTS),-m quick)

test-all: $(VENV)/.has-test-all
	$(PYTEST) $(TESTS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports --no-cache

format: $(VENV)/.has-lint
	$(BIN)/ruff format .
	$(BIN)/python docs/reference.py

notebooks: $(VENV)/.has-notebooks
	$(BIN)/python notebooks/run.py notebooks/*.ipynb

paper: $(VENV)/.has-notebooks
	$(BIN)/python notebooks/run.py notebooks/paper/*.ipynb

# `bench` installs only the peers that are written in JAX, and SciPy. `bench-all` adds the compiled
# ones. For a GPU, name JAX's extra for it, as in GPU=cuda13, which gets its own $(VENV).
bench bench-all: %: $(VENV)/.has-%
	$(if $(GPU),$(BIN)/python -m pip install --quiet --disable-pip-version-check "jax[$(GPU)]" $(PINS))
	$(BIN)/python benchmarks/run.py $(BENCH)

clean:
	rm -rf build .cache $(VENV)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -e ".[$*]" $(PINS)
	@touch $@
