# Needs Python 3.11 or later. Each target builds its own environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

.PHONY: demo test lint format benchmark clean

demo: $(VENV)/product
	@PATH="$(BIN):$$PATH" sh sample_images/demo.sh

test: $(VENV)/test
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4

lint: $(VENV)/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(VENV)/test
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

# ONLY="papers speed" runs a part.
benchmark: $(VENV)/benchmark
	PATH="$(BIN):$$PATH" python -m benchmarks $(ONLY)

clean:
	rm -rf $(VENV) out

$(VENV)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet 'pip>=25.1'
	@touch $@

$(VENV)/product: pyproject.toml $(VENV)/pip
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/test $(VENV)/benchmark: pyproject.toml $(VENV)/pip
	$(BIN)/python -m pip install --quiet --editable '.[bm3d,cluster,fits]' --group $(@F)
	@touch $@
