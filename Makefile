PYTHON ?= python3
VENV ?= .venv
TESTS ?= not slow
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal

# Where $(PYTHON) has JAX, if it does. That may be built for a GPU, so the environment uses it.
USERS_PACKAGES ?= $(shell $(PYTHON) -c "import jax; print(jax.__path__[0] + '/..')" 2>/dev/null)

.PHONY: demo selfcheck test test-all notebooks benchmarks accelerators compile-for-tpu compile-for-cuda

demo: $(VENV)/.plot
	$(BIN)/python -m jaxfly

# With jaxfly's dependencies at hand, it installs nothing.
selfcheck:
	@if $(PYTHON) -c "import jaxfly" 2>/dev/null; then $(PYTHON) -m benchmarks.selfcheck; \
	else $(MAKE) $(VENV)/.plot && $(BIN)/python -m benchmarks.selfcheck; fi

test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(PYTEST) -m "accuracy and ($(TESTS))"
	XLA_FLAGS="$$($(BIN)/python tests/quick_flags.py)" $(PYTEST) -m "not accuracy and ($(TESTS))"

test-all:
	$(MAKE) test TESTS="slow or not slow"

notebooks: $(VENV)/.notebooks
	$(BIN)/python notebooks/run.py

benchmarks: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks

# The compilers get an environment of their own, since JAX would look for their devices.
accelerators:
	$(MAKE) --keep-going VENV=$(VENV)/accelerators USERS_PACKAGES= compile-for-tpu compile-for-cuda

compile-for-tpu: $(VENV)/.compile-for-tpu
	$(BIN)/python -m benchmarks.accelerators tpu

compile-for-cuda: $(VENV)/.compile-for-cuda
	PATH="$$(dirname "$$(find $(abspath $(VENV)) -name ptxas | head -n 1)"):$$PATH" \
		$(BIN)/python -m benchmarks.accelerators cuda

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	echo "$(USERS_PACKAGES)" > "$$($@ -c "import site; print(site.getsitepackages()[0])")/users.pth"

# One stamp for each extra in pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
