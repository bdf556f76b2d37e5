PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Installs skip compiling, so Python must be free to cache the few modules that it uses.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: figures docs test test-oldest studies lint lab notebooks benchmarks

figures: $(VENV)/installed-core
	$(BIN)/pftoolkit reproduce --out figures

# The reference pages are written afresh from the docstrings, so that none outlives its function.
docs: $(VENV)/installed-docs
	rm -rf docs/reference build/manual
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees --fresh-env . build/manual
	@echo "Open build/manual/index.html"

test: $(VENV)/installed-test
	$(BIN)/pytest -n 2 --dist worksteal

# The coverage studies and the longest notebooks, at their full length.
studies: $(VENV)/installed-test
	$(BIN)/pytest -n 2 --dist worksteal --full -m study

# Every lower bound in pyproject.toml, pinned; whatever has none is the newest that fits.
test-oldest:
	$(PYTHON) -m venv --clear $(VENV)-oldest
	grep -oE '"[a-z0-9]+(\[[a-z]+\])?>=[0-9.]+"' pyproject.toml \
		| sed -E 's/"//g; s/\[.*\]//; s/>=/==/' > $(VENV)-oldest/pins.txt
	$(VENV)-oldest/bin/pip install --quiet --constraint $(VENV)-oldest/pins.txt --editable '.[test]'
	$(VENV)-oldest/bin/pytest -n 2 --dist worksteal

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lab: $(VENV)/installed-lab
	$(BIN)/jupyter lab $(if $(filter 0,$(shell id -u)),--allow-root) notebooks

notebooks: $(VENV)/installed-test
	TQDM_DISABLE=1 $(BIN)/jupyter-execute --inplace notebooks/*.ipynb

benchmarks: studies $(VENV)/installed-lab
	$(BIN)/pip install --quiet fasttracks playwright
	cd tests && for name in monte_carlo exploring speed traced_kernels searching long_job coherent_gain coherent_prediction planning budgets deep_job directed_job wide_job half_year limits verdicts known_sources posteriors messy_data long_runs surveys sliders; do \
		$(abspath $(BIN))/python -m benchmarks.$$name || exit; done

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.$(if $(filter core,$*),,[$*])'
	touch $@
