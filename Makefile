PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
C_SOURCES := setup.py $(wildcard slsdist/compiled/*.[ch])

.PHONY: run test test-lowest test-slow test-cluster test-builds wheel mutate lint docs pictures test-install install clean

run: install  ## the paper's grid; pass options as ARGS="--mesh 8x8"
	$(BIN)/slsdist run $(ARGS)

# The tests start hundreds of Python processes, which should not each compile the source again.
unexport PYTHONDONTWRITEBYTECODE

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal $(ARGS)

test-lowest: $(VENV)/lowest/.dev  ## the same tests on the lowest versions that pyproject.toml allows
	$(MAKE) test VENV=$(VENV)/lowest

test-slow: $(VENV)/.dev  ## long tests: large cases, ANDES, the paper's 30 trials, the samples in the docs
	$(BIN)/pytest -n 2 --dist worksteal -m slow $(ARGS)

test-cluster: $(VENV)/.dev $(VENV)/mpi/openmpi $(VENV)/mpi/impi-rt  ## needs root and the packages that .ci/run lists
	$(BIN)/pytest -n 2 --dist loadfile -m cluster tests/cluster $(ARGS)
	$(BIN)/pytest -m cluster tests/nodes $(ARGS)  # alone, since they keep deadlines

test-builds: $(VENV)/.dev  ## the compiled code under gcc, clang and the sanitizers
	tests/compiled/builds.sh $(BIN)/python

wheel: | $(BIN)/pip  ## a manylinux wheel in dist, for any Python from 3.11 on; it needs no compiler
	$(BIN)/pip install --quiet auditwheel build patchelf
	rm -rf build/wheel
	$(BIN)/python -m build --outdir build/wheel >/dev/null
	PATH="$(abspath $(BIN)):$$PATH" auditwheel repair --plat manylinux2014_$$(uname -m) --wheel-dir dist build/wheel/*.whl

mutate: $(VENV)/.dev  ## deliberate bugs in the control logic that no test notices; it takes over an hour
	$(BIN)/pip install --quiet --editable '.[mutate]'
	$(BIN)/mutmut run $(ARGS)
	$(BIN)/mutmut results | grep survived || true

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(filter-out setup.py,$(C_SOURCES))
	$(BIN)/mypy --strict -p slsdist

docs: $(VENV)/.dev  ## the manual with its API reference, in build/manual
	$(BIN)/python -m zensical build --clean --strict

pictures: $(VENV)/.dev  ## runs the lessons and examples, and puts their pictures in docs/images
	SLSDIST_KEEP_PICTURES=1 $(BIN)/pytest -m slow tests/test_docs.py tests/test_examples.py -k "lesson or example"

test-install:  ## installs the committed tree from a wheel and from a git URL, both with no compiler, and runs it elsewhere
	PYTHON=$(PYTHON) tests/install.sh

install: $(VENV)/.installed

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
		|| { echo "slsdist needs Python 3.11 or later. Name one: make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml $(C_SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml $(C_SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]' $(PIP_ARGS)
	@touch $@ $(VENV)/.installed

$(VENV)/lowest/.dev: pyproject.toml $(C_SOURCES) | $(BIN)/pip
	$(BIN)/python .ci/lowest.py >$(VENV)/lowest.txt
	$(MAKE) $@ VENV=$(VENV)/lowest PIP_ARGS="--constraint $(VENV)/lowest.txt"

# Each MPI has its own mpiexec, so each gets its own folder. MPICH comes with the dev extra.
$(VENV)/mpi/%: | $(BIN)/pip
	$(BIN)/pip install --quiet --ignore-installed --no-warn-script-location --prefix $@ $*

clean:
	rm -rf $(VENV) .cache build dist mutants *.egg-info slsdist/compiled/_*.so slsdist/compiled/_interface.py
