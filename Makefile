PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
SOURCES = pyproject.toml setup.py $(wildcard cython_ext/*.* cython_ext/*/*)
# Two workers may share two cores, so waiting threads must sleep.
PYTEST = OMP_WAIT_POLICY=passive $(BIN)/pytest -q --numprocesses 2 --dist worksteal
PAPER = hf-dimer cr2 cr2-dynamic cr2-sv fe2s2 fe2s2-spins fe2s2-spectrum fe4s4-spins criteria

.PHONY: example test test-long test-mpich test-lowest lint reference package bench fuzz clean $(PAPER)

example: $(VENV)/built
	$(BIN)/icipt2 run inputs/water.yaml --fresh

$(VENV)/built: $(SOURCES)
	@echo "Installing the dependencies into $(VENV) and compiling the kernels: one to two minutes, once."
	test -d $(VENV) || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

# Asking pip for the extras of this package would build it again, so they are read from its metadata.
$(VENV)/extra-%: pyproject.toml | $(VENV)/built
	$(BIN)/python -c 'import sys, tomllib; extras = tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]; print(*extras[sys.argv[1]], sep="\n")' $* > $@.txt
	$(BIN)/pip install --quiet --requirement $@.txt
	touch $@

test: $(VENV)/built $(VENV)/extra-test $(VENV)/extra-plot $(VENV)/extra-pyscf
	$(PYTEST) -m 'not long'

test-long: $(VENV)/built $(VENV)/extra-test $(VENV)/extra-plot $(VENV)/extra-pyscf
	$(PYTEST) -m long
	ICIPT2_ISA=portable $(PYTEST) -m 'not long' tests/kernels

# The tests of ranks again, under Debian's MPICH, whose library mpi4py's wheel knows by another name.
# Its waiting ranks spin, so the tests run one at a time.
test-mpich: $(VENV)/built $(VENV)/extra-test $(VENV)/extra-mpi $(VENV)/extra-pyscf
	mkdir -p $(VENV)/mpich && ln -sf /usr/lib/*/libmpich.so.12 $(VENV)/mpich/libmpi.so.12
	LD_LIBRARY_PATH=$(abspath $(VENV))/mpich MPI4PY_MPIABI=mpich ICIPT2_MPIRUN=mpirun.mpich ICIPT2_MOST_RANKS=2 \
		$(BIN)/pytest -q tests/runtime/test_mpi.py

# All tests again, with each package that users install at the lowest version that pyproject.toml allows.
test-lowest:
	mkdir -p build && $(PYTHON) -c 'import tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; extras = project["optional-dependencies"]; print(*(each.replace(">=", "==") for each in sum((extras[name] for name in ("plot", "mpi", "pyscf", "trexio")), project["dependencies"])), sep="\n")' > build/lowest.txt
	PIP_CONSTRAINT=$(abspath build/lowest.txt) $(MAKE) VENV=$(VENV)-lowest $(VENV)-lowest/extra-mpi test test-long

lint: $(VENV)/extra-lint $(VENV)/extra-plot
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint cython_ext/*.pyx cython_ext/*.pxi cython_ext/*/*.px[di]
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# docs/keys.md and the JSON Schema, from icipt2/input/settings.py.
reference: $(VENV)/built
	$(BIN)/python docs/make_reference.py

# A wheel built from the sdist must run outside the checkout, and name each extra where it is needed.
package:
	rm -rf dist
	trial=$$(mktemp -d) && trap 'rm -rf "$$trial"' EXIT && $(PYTHON) -m venv "$$trial/venv" \
		&& "$$trial/venv/bin/pip" install --quiet build && "$$trial/venv/bin/python" -m build --outdir dist . > /dev/null \
		&& "$$trial/venv/bin/pip" install --quiet dist/*.whl && cp -r inputs "$$trial" && cd "$$trial" \
		&& venv/bin/icipt2 --version && venv/bin/icipt2 run inputs/n2-sdsci.yaml --fresh --quiet | tail -n 12 | grep Finished \
		&& venv/bin/icipt2 run inputs/fecl4.yaml 2>&1 | grep -F '.[pyscf]' \
		&& venv/bin/icipt2 export inputs/n2-sdsci.h5 --trexio n2.h5 2>&1 | grep -F '.[trexio]' \
		&& venv/bin/icipt2 plot inputs/n2-sdsci.h5 -o n2.png 2>&1 | grep -F '.[plot]'

# make bench ARROW=path/to/shci DICE=path/to/Dice INTEGRALS=folder
bench: $(VENV)/built
	$(BIN)/python -m benchmarks arrow dice

$(PAPER): $(VENV)/built $(VENV)/extra-plot
	$(BIN)/python -m benchmarks $@

fuzz: $(VENV)/built
	$(BIN)/pip install --quiet Cython
	$(BIN)/python -m benchmarks fuzz

clean:
	rm -rf build dist *.egg-info icipt2/_kernels/*.so $(VENV)/built
