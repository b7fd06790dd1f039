PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-heavy test-manual lint

demo: $(VENV)/.base
	$(BIN)/rtjax demo

test: $(VENV)/.test
	$(BIN)/pytest -n auto --dist loadfile

test-heavy: $(VENV)/.test
	$(BIN)/pytest -n auto --dist loadfile -m heavy

test-manual: $(VENV)/.dev
	$(BIN)/pytest -n auto -m manual

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
