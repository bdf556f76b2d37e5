PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: figures test test-oldest lint lab notebooks benchmarks

figures: $(VENV)/installed-core
	$(BIN)/pftoolkit reproduce --out figures

test: $(VENV)/installed-test
	$(BIN)/pytest -n 2 --dist worksteal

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

benchmarks: $(VENV)/installed-test $(VENV)/installed-lab
	$(BIN)/pip install --quiet fasttracks playwright
	cd tests && for name in monte_carlo searching long_job coherent_gain deep_job last_release following_up messy_data long_runs sliders; do \
		$(abspath $(BIN))/python -m benchmarks.$$name || exit; done

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.$(if $(filter core,$*),,[$*])'
	touch $@
