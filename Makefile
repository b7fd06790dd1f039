PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The quick tier spends its time compiling small programs, so it asks XLA not to optimise them. The others run as users do.
QUICK := XLA_FLAGS="--xla_backend_optimization_level=0 $(XLA_FLAGS)"
PYTEST := pytest -n auto --dist loadfile
NOT_SLOW := -m 'not (slow or heavy or manual)'

# Other releases of the libraries get the tests that they can break. The oldest JAX is a patch away from the default one,
# so the oldest set is tried on reading, saving and the commands. The newest changes what compiles, and ArviZ.
WITHOUT_JAX := $(addprefix tests/,baselines batches cli core data datasets delays evaluation fatality fitting hubs released results)
OTHER_ENGINES := tests/laplace/test_nuts.py tests/svi/test_engine.py tests/seir/test_fits.py tests/evaluation/test_evidence.py

.PHONY: demo test test-slow test-agreement test-heavy test-manual test-lowest test-newest lint docs

demo: $(VENV)/.base
	$(BIN)/rtjax demo

test: $(VENV)/.test
	$(QUICK) $(BIN)/$(PYTEST) $(NOT_SLOW)

test-slow: $(VENV)/.test
	$(BIN)/$(PYTEST) -m 'slow and not heavy'

test-agreement: $(VENV)/.test
	$(BIN)/$(PYTEST) -m agreement

test-heavy: $(VENV)/.test
	$(BIN)/$(PYTEST) -m heavy

test-manual: $(VENV)/.dev
	$(BIN)/pytest -n auto -m manual

test-lowest: $(VENV)-lowest/.test
	$(QUICK) $(VENV)-lowest/bin/$(PYTEST) $(NOT_SLOW) $(WITHOUT_JAX)

test-newest: test
	$(BIN)/$(PYTEST) $(OTHER_ENGINES)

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
