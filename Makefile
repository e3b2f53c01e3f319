# Every target sets up what it needs in .venv. PYTHON picks the interpreter: 3.15 or newer.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# Tests start Python hundreds of times, so it may keep its bytecode whatever the environment says.
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --dist loadgroup

.PHONY: demo test test-unit test-deploy test-nodes lint accuracy bench

demo: $(VENV)/.installed
	@$(BIN)/chargetwin demo $(ARGS)

test: $(VENV)/.installed-dev
	$(PYTEST) --numprocesses 5 -m 'not deploy' $(ARGS)

# The deployment's files, and the installs that download every dependency. Tests on Docker run only if DOCKER_HOST is set.
test-deploy: $(VENV)/.installed-dev
	$(PYTEST) --numprocesses 2 -m deploy $(ARGS)

# These tests need no server.
test-unit: $(VENV)/.installed-dev
	$(PYTEST) --numprocesses auto tests/unit $(ARGS)

# The cluster on three nodes of RabbitMQ 4, which is unpacked from Debian 13 into build/.
test-nodes: $(VENV)/.installed-dev
	tests/integration/cluster/unpack-rabbitmq4 build/rabbitmq4
	RABBITMQ_PROGRAMS=build/rabbitmq4/bin $(BIN)/pytest --capture=no tests/integration/cluster/three_nodes.py $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

accuracy: $(VENV)/.installed
	$(BIN)/python -m bench.accuracy $(ARGS)

bench: $(VENV)/.installed-dev
	$(BIN)/python -m bench $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 15) and "chargetwin needs Python 3.15 or newer; try make PYTHON=python3.15")'
	$(PYTHON) -m venv $(VENV) || { rm -rf $(VENV); exit 1; }

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing chargetwin into $(VENV) ..."
	@$(INSTALL) --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing chargetwin and its test tools into $(VENV) ..."
	@$(INSTALL) --editable '.[dev]'
	@touch $@ $(VENV)/.installed
