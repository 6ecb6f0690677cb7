PYTHON ?= python3
COMPOSE ?= $(shell docker compose version >/dev/null 2>&1 && echo docker compose || echo docker-compose)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable

.PHONY: demo test lint compose-file compose-multicast compose-blackout compose-stream

demo: .venv/.installed
	$(BIN)/fecstream demo

test: .venv/.installed-dev
	$(BIN)/pytest -n auto --dist worksteal

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

compose-file: UP := --exit-code-from receiver
compose-multicast: UP := --attach-dependencies multicast
compose-blackout: UP := --attach-dependencies blackout
compose-stream: UP := stream-sender stream-receiver
compose-file compose-multicast compose-blackout compose-stream:
	$(COMPOSE) up --build $(UP); \
	status=$$?; $(COMPOSE) --profile multicast --profile blackout --profile stream down; \
	exit $$status

# A stamp, and not bin/python, which a failed attempt leaves behind.
.venv/.created:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
	  echo "fecstream needs Python 3.11 or later, and $(PYTHON) is not that." \
	    "Name one: make $(MAKECMDGOALS) PYTHON=python3.13" >&2; exit 1; }
	@$(PYTHON) -c 'import ensurepip, venv' 2>/dev/null || { \
	  echo "$(PYTHON) cannot make a virtual environment." \
	    "On Debian or Ubuntu: sudo apt install python3-venv" >&2; exit 1; }
	$(PYTHON) -m venv .venv
	@touch $@

.venv/.installed: pyproject.toml .venv/.created
	$(INSTALL) .
	@touch $@

.venv/.installed-%: pyproject.toml .venv/.created
	$(INSTALL) '.[$*]'
	@touch $@
