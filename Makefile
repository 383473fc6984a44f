# Every target sets up what it needs in a virtual environment; only python3 and make are assumed.
PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cpu
SHARD ?= 1/1

BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadgroup --quick-xla
# While these run, every array is held to the axes that its annotation names.
UNIT_TESTS := tests/numerics tests/inputs tests/atoms tests/posterior

.PHONY: help demo lint test test-quick test-slow test-models test-lowest test-gpu test-gpu-compiler docs notebooks benchmarks

help:
	@echo "make demo        fit the penguins' body mass by sex and save a density plot"
	@echo "make test        lint, check types and run the tests"
	@echo "make test-quick  the same in a few minutes, without the longer tests"
	@echo "make test-slow   run the long statistical tests, or one SHARD of them such as 2/8; it can be resumed"
	@echo "make test-models hold all the generated models to their properties"
	@echo "make test-lowest run the tests with the lowest versions that pyproject.toml allows, on Python 3.11"
	@echo "make test-gpu    run the one-step trials and whole fits on a GPU"
	@echo "make test-gpu-compiler  compile the samplers for a GPU, which needs Linux but no GPU"
	@echo "make docs        build the documentation into site/"
	@echo "make notebooks   execute the notebooks in place"
	@echo "make benchmarks  run the benchmarks on DEVICE (default: cpu)"
	@echo "Set PYTHON to choose the interpreter and VENV to choose the environment's folder."

demo: $(VENV)/.installed-all
	$(BIN)/python -m furbi_numpyro

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(PYTEST) -p tests.shapes $(UNIT_TESTS)
	$(PYTEST) $(addprefix --ignore ,$(UNIT_TESTS))

# The samplers' one-step test, and the unit tests of what the samplers are made of.
test-quick: lint
	$(PYTEST) tests/correctness/test_invariance.py tests/test_package.py tests/run/test_fit.py tests/atoms \
		tests/numerics tests/inputs tests/internals/test_assumptions.py

# A run that was stopped, or that failed, goes on from its journal. Each commit and shard has a journal of its own.
JOURNAL = $(VENV)/passed-$(shell git describe --always)-$(subst /,-of-,$(SHARD))
test-slow: $(VENV)/.installed-test
	$(BIN)/pytest -m slow -n 2 --shard $(SHARD) --journal=$(JOURNAL)
	rm $(JOURNAL)

test-models: $(VENV)/.installed-test
	$(BIN)/pytest -m "generated or not generated" -n 2 --quick-xla tests/generated

# Each lower bound becomes a pin. The newest versions of other packages warn of these old ones, and they of those.
test-lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	grep -oE '"[a-z-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' > $(VENV)-lowest/pins.txt
	$(VENV)-lowest/bin/python -m pip install --constraint $(VENV)-lowest/pins.txt --editable ".[test]"
	$(VENV)-lowest/bin/pytest -n 2 --dist loadgroup -W ignore::DeprecationWarning

# The processes share the GPU's memory.
test-gpu: $(VENV)/.installed-test $(VENV)/.installed-cuda
	$(BIN)/python -c 'import jax; assert jax.default_backend() == "gpu", "JAX has no GPU."'
	XLA_PYTHON_CLIENT_PREALLOCATE=false $(BIN)/pytest -n 2 -m "slow or not slow" -k "on_a_gpu or accelerator" \
		tests/integration/devices/test_on_a_gpu.py tests/correctness/test_invariance.py

# XLA's GPU compiler must be of JAX's own version. It gets a folder apart, since JAX would else look for a driver.
test-gpu-compiler: $(VENV)/.installed-test
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && folder=$(VENV)/gpu-compiler-$$version && \
	{ test -d $$folder || $(BIN)/python -m pip install --no-deps --target $$folder \
		jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12; } && \
	JAX_PLATFORMS=cpu PYTHONPATH=$$folder $(BIN)/pytest -n 2 -rP tests/integration/devices/test_gpu_compiler.py

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

# Jupyter looks for its subcommands and for the kernel's python on PATH.
notebooks: $(VENV)/.installed-docs
	PATH="$$(cd $(BIN) && pwd):$$PATH" jupyter execute --inplace notebooks/*.ipynb

benchmarks: $(VENV)/.installed-benchmarks
	$(BIN)/python -m benchmarks --device $(DEVICE)

# One stamp for each extra, so that it is installed again only when pyproject.toml changes.
$(VENV)/.installed-%: pyproject.toml | $(VENV)/.created
	$(BIN)/python -m pip install --editable ".[$*]"
	@touch $@

# A stamp, because a failed `venv` leaves a python without pip behind.
$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
		echo "Python 3.11 or later is needed, but '$(PYTHON) --version' gives: $$($(PYTHON) --version 2>&1)" >&2; \
		echo "Name a newer one, as in: make $(MAKECMDGOALS) PYTHON=python3.12" >&2; \
		exit 1; }
	$(PYTHON) -m venv $(VENV)
	@touch $@
