PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Other releases of the libraries get the tests that they can break. The oldest JAX is a patch away from the default one,
# and the newest changes what compiles, not what a model's statistics are.
STATISTICS := tests/renewal/test_recovery.py tests/renewal/test_outbreaks.py tests/renewal/test_covariates.py \
	tests/renewal/test_emergency_visits.py tests/renewal/test_parts.py tests/screening/test_fit.py \
	tests/forecasting/test_questions.py tests/filters/test_sird.py tests/hawkes tests/seir tests/forecasting/test_weekly.py
ENGINES := tests/particle tests/pmmh tests/kdpf tests/svi tests/filters tests/pooling/test_pooled_fits.py \
	tests/laplace/test_pure.py tests/wastewater/test_model.py tests/workbench/test_panels.py tests/workbench/test_filters.py

.PHONY: demo test test-heavy test-manual test-lowest test-newest lint docs

demo: $(VENV)/.base
	$(BIN)/rtjax demo

test: $(VENV)/.test
	$(BIN)/pytest -n auto --dist loadfile

test-heavy: $(VENV)/.test
	$(BIN)/pytest -n auto --dist loadfile -m heavy

test-manual: $(VENV)/.dev
	$(BIN)/pytest -n auto -m manual

test-lowest: $(VENV)-lowest/.test
	$(VENV)-lowest/bin/pytest -n auto --dist loadfile $(addprefix --ignore=,$(STATISTICS) $(ENGINES))

test-newest: $(VENV)/.test
	$(BIN)/pytest -n auto --dist loadfile $(addprefix --ignore=,$(STATISTICS))

docs: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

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

# The oldest version of each dependency that pyproject.toml allows and that has a wheel.
$(VENV)-lowest/.test: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet uv
	$(@D)/bin/uv pip install --quiet --python $(@D)/bin/python --resolution lowest-direct --only-binary :all: \
		--requirements pyproject.toml --extra test
	$(@D)/bin/python -m pip install --quiet --no-deps --editable .
	touch $@
