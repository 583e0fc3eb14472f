PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test install lint format bench constraints check-wheel

demo: .venv/installed
	$(BIN)/pathembed demo

test: .venv/installed-dev
	$(BIN)/python -m pytest

install: .venv/installed

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# For example: make bench BENCH="float32 stages --model hf://google/path-foundation"
bench: .venv/installed-dev
	$(BIN)/python -m benchmarks $(BENCH)

format: .venv/installed-dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

# Checks the last commit, not the working tree.
check-wheel:
	PYTHON='$(PYTHON)' bash .ci/check-wheel

# Pins what is installed now. Upgrade packages in .venv, run the tests, then run this.
constraints:
	$(BIN)/python -m pip list --format=freeze --exclude pathembed --exclude pip --exclude setuptools > constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pathembed needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; the first time takes a few minutes."
	$(PIP) --editable .
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv, with the test tools; the first time takes a few minutes."
	$(PIP) --editable '.[dev]'
	@touch .venv/installed $@
