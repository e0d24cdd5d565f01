# Each target sets up what it needs in .venv.

PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint bench coverage clean

run: .venv/has-link  ## Compile the MNIST classifier to an executable, and classify digits
	$(BIN)/python examples/mnist/classify.py

test: .venv/has-dev  ## Run the tests; pass more to pytest with ARGS="-k conv"
	$(BIN)/python -m compileall -q nnjit
	$(BIN)/pytest -n 2 --dist worksteal $(ARGS)

lint: .venv/has-dev  ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/has-bench  ## Time nnjit beside its peers, and rewrite docs/benchmarks.md
	$(BIN)/python -m pip uninstall --quiet --quiet --yes openvino-telemetry
	$(BIN)/python -m benchmarks.run $(ARGS)

coverage: .venv/has-bench  ## Judge real files beside their own runtimes, and rewrite docs/coverage.md
	$(BIN)/python -m benchmarks.coverage $(ARGS)

clean:
	rm -rf .venv build dist

$(BIN)/python:
	$(PYTHON) -m venv .venv

# llama.cpp is only at its best when it is built for this processor.
.venv/has-bench: export PIP_NO_BINARY := llama-cpp-python

# One stamp for each of the extras in pyproject.toml.
.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
