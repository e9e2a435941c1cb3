PYTHON ?= python3
CONDA ?= $(shell command -v micromamba || command -v mamba || echo conda)
BIN := .venv/bin
READY := .venv/.installed

.PHONY: study test test-mpi test-oldest docs refresh-docs benchmark lint targets

study: $(READY)
	mkdir -p results
	$(BIN)/hilbertvi study --plot results/study.png
	$(BIN)/hilbertvi compare volterra --method extragradient --geometry hilbert euclidean --grading 2 \
		--cells 4 8 16 64 256 --iterations 100 --cost iterations --to 1e-3 --plot results/mesh-independence.png
	@echo "Pictures are in results/"

# One BLAS thread for each worker: more would only compete.
test: $(READY)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal

# PETSc and FEniCSx come from conda-forge. The tests start their own two ranks.
test-mpi: .venv-mpi/.installed
	$(CONDA) run --prefix "$(CURDIR)/.venv-mpi" python -m pytest -q --noconftest tests/mpi

.venv-mpi/.installed: environment.yml
	$(CONDA) env create --yes --quiet --prefix "$(CURDIR)/.venv-mpi" --file environment.yml
	touch $@

# With every dependency at the least version that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > .venv-oldest/oldest.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/oldest.txt --editable ".[test]"
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 .venv-oldest/bin/python -m pytest -q -n auto --dist worksteal

docs: $(READY)
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	$(BIN)/python -m sphinx -q -W --keep-going docs build/site
	@echo "Open build/site/index.html"

# Runs the manual's examples, and writes their output and pictures into it.
refresh-docs: $(READY)
	$(BIN)/python docs/refresh.py

# The peers live in an environment of their own. Name cases with CASES="volterra obstacle".
benchmark: .venv-benchmark/.installed
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONPATH=. .venv-benchmark/bin/python benchmarks/peers/run.py $(CASES)

.venv-benchmark/.installed: benchmarks/peers/environment.yml
	$(CONDA) env create --yes --quiet --prefix "$(CURDIR)/.venv-benchmark" --file $<
	touch $@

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
