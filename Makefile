# Each target installs what it needs into $(VENV). Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv
PINS ?=
BIN := $(VENV)/bin

.PHONY: demo test lint format notebooks paper bench clean
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.has-demo
	$(BIN)/python notebooks/demo.py

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto --dist worksteal $(TESTS)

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

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/run.py $(BENCH)

clean:
	rm -rf build .cache $(VENV)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -e ".[$*]" $(PINS)
	@touch $@
