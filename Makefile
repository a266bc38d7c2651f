PYTHON ?= python3
VENV ?= .venv
# `make docs NOTEBOOK=force` runs the notebook's study, so that the site shows its outputs.
NOTEBOOK ?= off
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs benchmarks

demo: $(VENV)/.has-test
	$(BIN)/sobol-dask run workflows/mass_spring/study.toml

test: $(VENV)/.has-test
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

# The slow tests want ngspice, Chromium and SLURM too, and skip what is missing.
test-slow: $(VENV)/.has-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	rm -rf build/docs
	$(BIN)/sphinx-build -q --fail-on-warning -c docs/site -D nb_execution_mode=$(NOTEBOOK) \
		-d build/docs/cache . build/docs/html
	@echo "Open build/docs/html/index.html"

benchmarks: $(VENV)/.has-peers
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	@echo "Installing into $(VENV), which takes a minute or two the first time."
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
