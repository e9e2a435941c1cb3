PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: study test lint targets

study: $(READY)
	mkdir -p results
	$(BIN)/hilbertvi study --plot results/study.png
	@echo "Pictures are in results/"

# One BLAS thread for each worker: more would only compete.
test: $(READY)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python .ci/check_imports.py

targets: $(READY)
	status=0; for script in benchmarks/[a-z]*.py; do $(BIN)/python $$script || status=1; done; exit $$status

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
	touch $@
