# Each target first makes the environment it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
OPENMPI = .venv-openmpi
OLDEST = .venv-oldest
NEWEST_PYTHON ?= python3.14
BENCHMARKS ?= accuracy grids herd starts formulas equations regimes functions lattices swarm habitat sweep postprocess maps
HDF5_PKGCONFIG_NAME ?= hdf5-openmpi
WITHOUT_RANKS = not (mpi or slurm or install or papers)
WITH_RANKS = mpi and not crowded
INSTALL = -m pip install --quiet --no-compile

# Without its bytecode, every command that a test or a benchmark starts would take a second longer.
unexport PYTHONDONTWRITEBYTECODE
# As in the command. Idle BLAS threads of one test would spin on the core of another.
test test-all: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test test-all test-openmpi test-slurm test-install test-papers test-oldest test-newest
.PHONY: test-kills lint bench docs reference pictures
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-mpich
	$(BIN)/mpiexec -n 2 $(BIN)/herdsim run herd-rings -o demo/herd-rings.h5 --overwrite
	$(BIN)/herdsim plot demo/herd-rings.h5

# Tests that start ranks need the cores to themselves.
test: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m '$(WITHOUT_RANKS) and not slow'
	$(BIN)/python -m pytest -m '$(WITH_RANKS) and not slow'

test-all: test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m '$(WITHOUT_RANKS) and slow'
	$(BIN)/python -m pytest -m '$(WITH_RANKS) and slow'

# Needs Open MPI and its parallel HDF5: see docs/contributing.md.
test-openmpi: $(OPENMPI)/ready
	$(OPENMPI)/bin/python -m pytest -m mpi

# Needs root and SLURM's packages: see docs/contributing.md. The daemons listen on every address,
# so they get a network of their own, and their jobs their own /dev/shm.
test-slurm: $(VENV)/has-test $(OPENMPI)/ready
	unshare --net --mount sh -c 'ip link set lo up && ip address add 127.0.0.2/8 dev lo && \
	    $(BIN)/python -m pytest -m slurm && $(OPENMPI)/bin/python -m pytest -m slurm -k interactive'

test-kills: $(VENV)/has-test
	HERDSIM_TEST_KILLS=200 $(BIN)/python -m pytest --timeout 3600 tests/hpc/storage/test_kills.py

test-install: $(VENV)/has-test
	$(BIN)/python -m pytest -m install

test-oldest: $(VENV)/has-test
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(OLDEST)
	$(BIN)/uv pip install --quiet --python $(OLDEST) --resolution lowest-direct --editable '.[mpich,test]'
	$(MAKE) test-all VENV=$(OLDEST) --assume-old=$(OLDEST)/has-test

test-newest:
	$(MAKE) test VENV=.venv-newest PYTHON=$(NEWEST_PYTHON)

test-papers: $(VENV)/has-test
	$(BIN)/python -m pytest -m papers

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python .ci/import_circles.py

bench: $(VENV)/has-bench
	wrong=0; for name in $(BENCHMARKS); do $(BIN)/python -m tests.benchmarks.$$name || wrong=1; done; exit $$wrong

docs: $(VENV)/has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs
	@echo Open build/docs/index.html

reference: $(VENV)/has-test
	$(BIN)/python -m tests.manual.reference

pictures: $(VENV)/has-test
	$(BIN)/python -m tests.manual.pictures $(PAGES)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "herdsim needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: setup.cfg | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable '.[mpich,$*]'
	touch $@

# h5py comes first and from source: a wheel, even a cached one, would be serial.
$(OPENMPI)/ready: setup.cfg
	$(PYTHON) -m venv $(OPENMPI)
	$(OPENMPI)/bin/python $(INSTALL) numba mpi4py 'setuptools>=77' cython pkgconfig packaging
	CC=mpicc CFLAGS='-O1 -g0' HDF5_MPI=ON HDF5_PKGCONFIG_NAME=$(HDF5_PKGCONFIG_NAME) \
	    $(OPENMPI)/bin/python $(INSTALL) --no-cache-dir --no-build-isolation --no-binary=h5py h5py
	$(OPENMPI)/bin/python $(INSTALL) --editable '.[test]'
	$(OPENMPI)/bin/python -c 'import h5py, sys; sys.exit(not h5py.get_config().mpi and "h5py is serial")'
	touch $@
