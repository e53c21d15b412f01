PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
KERNEL_SOURCES := $(shell find kernels -name '*.[ch]') kernels/build.py

.PHONY: run test test-alone test-bluetooth test-install test-sanitized test-safety test-programs test-socketcan lint clean

run: $(VENV)/built
	$(BIN)/bms run $(ARGS)

test: $(VENV)/built $(VENV)/dev
	$(BIN)/pytest -q -n 2 $(ARGS)

test-alone: $(VENV)/built $(VENV)/dev
	tools/checks/alone.sh

test-bluetooth: $(VENV)/built
	tools/checks/bluetooth.sh $(ARGS)

test-install: $(VENV)/built $(VENV)/dev
	PYTHON=$(PYTHON) tools/checks/install.sh

test-sanitized: $(VENV)/built $(VENV)/dev
	tools/checks/sanitized.sh

test-safety: $(VENV)/built $(VENV)/dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tools.safety

test-programs: $(VENV)/built $(VENV)/dev
	tools/checks/programs.sh $(ARGS)

test-socketcan: $(VENV)/built
	tools/checks/socketcan.sh

.PHONY: test-service
test-service: $(VENV)/built
	tools/checks/service.sh $(ARGS)

.PHONY: wheels test-arm
wheels: $(VENV)/built
	tools/arm/install_tools.sh
	$(BIN)/python -u -m tools.arm.wheels

test-arm: wheels
	tools/checks/arm.sh $(ARGS)

lint: $(VENV)/built $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	for source in $(filter %.c,$(KERNEL_SOURCES)); do \
		$(CC) -std=c11 -O2 -Wall -Wextra -Wpedantic -Wshadow -Wconversion -Werror -Ikernels -c $$source -o /dev/null || exit 1; \
	done

.PHONY: bench
bench: $(VENV)/built
	$(BIN)/pip install -q -e '.[peers]'
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tools.bench $(ARGS)

.PHONY: reproduce
reproduce: $(VENV)/built $(VENV)/dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tools.reproduce $(ARGS)

clean:
	rm -rf $(VENV) build dist *.egg-info bms/_kernels.* hal/_native.*

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/built: pyproject.toml setup.py $(KERNEL_SOURCES) | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/dev: pyproject.toml | $(VENV)/built
	$(BIN)/pip install -q -e '.[dev]'
	touch $@
