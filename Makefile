# Needs Python 3.11 or later. Each target builds its own environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
EXTRAS := bm3d,cluster,fits,flip,heic,microscopy,raw
LOWEST := $(VENV)-lowest

.PHONY: demo test test-lowest lint format benchmark clean

demo: $(VENV)/product
	@PATH="$(BIN):$$PATH" sh sample_images/demo.sh

# Tests start the command often, and PYTHONDONTWRITEBYTECODE would have each start compile it.
test: $(VENV)/test
	$(BIN)/python -m compileall -q restore_cli
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 $(TESTS)

# With every dependency at the lower bound that pyproject.toml declares. That needs Python 3.11,
# as those versions have no wheels for the newest. TESTS=tests/test_files.py runs a part.
test-lowest:
	$(MAKE) test VENV=$(LOWEST) PINS=$(LOWEST)/pins.txt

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
	rm -rf $(VENV) $(LOWEST) out

$(VENV)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet 'pip>=25.1'
	@touch $@

$(VENV)/product: pyproject.toml $(VENV)/pip
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/pins.txt: pyproject.toml $(VENV)/pip
	sed -n '/^dependencies/,/^\[project.scripts/p' $< | grep -oE '"[^"]+>=[^"]+"' \
		| sed -E 's/"//g; s/\[.*\]//; s/>=/==/' > $@

$(VENV)/test $(VENV)/benchmark: pyproject.toml $(VENV)/pip $(PINS)
	$(BIN)/python -m pip install --quiet --editable '.[$(EXTRAS)]' --group $(@F) $(PINS:%=--constraint %)
	@touch $@
