# Each target sets up what it needs, in .venv. It takes only Python 3.11 or later, and make.
PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
INSTALL := $(BIN)/python $(PIP_INSTALL)
REQUIRE_PYTHON := $(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hushcast needs Python 3.11 or later; name one with PYTHON=")'
# The tests wait for about half of their time, so it takes four workers to keep two cores busy.
PYTEST := $(BIN)/python tests/isolate.py $(BIN)/python -m pytest --numprocesses 4 --dist worksteal
# The demo and the tests start many processes, each of which would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo compose-demo test test-slow lint bench bundle test-bundle clean

demo: .venv/.product
	@$(BIN)/python tests/isolate.py $(BIN)/hushcast demo $(ARGS)

# Needs Docker and Compose, and no .venv. docs/reference/compose.md has the settings, such as CLIENTS=5.
compose-demo:
	@docker/demo

test: .venv/.tools
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: .venv/.tools
	$(PYTEST) -m slow $(ARGS)

lint: .venv/.tools
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# Needs root and Debian's packages of the rivals; it names those that are missing.
bench: .venv/.product
	@$(INSTALL) libtorrent
	@$(BIN)/python -m benchmarks $(ARGS)

# A client that needs no Python, in dist/. It has an environment of its own, so no tool of ours gets into it.
bundle:
	@$(REQUIRE_PYTHON)
	rm -rf build .venv-bundle
	$(PYTHON) -m venv .venv-bundle
	.venv-bundle/bin/python $(PIP_INSTALL) --requirement bundle/requirements.txt .
	PATH="$$PWD/.venv-bundle/bin:$$PATH" python -I bundle/freeze.py

# Needs root and debootstrap.
test-bundle: bundle .venv/.product
	$(BIN)/python tests/isolate.py $(BIN)/python -m bundle.check

clean:
	rm -rf .venv .venv-bundle build dist *.egg-info

$(BIN)/pip:
	@$(REQUIRE_PYTHON)
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable .
	@touch $@

.venv/.tools: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/.product
