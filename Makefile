# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder
# mypy and the installers use one core each, which would leave the other idle.
SIDE_BY_SIDE := --jobs 2 --keep-going --no-print-directory

.PHONY: demo check test lint quick-tests all-tests tools

demo: $(VENV)/installed
	rm -rf build/demo
	$(BIN)/nnUNetJoint_demo -o build/demo

check:
	$(MAKE) $(SIDE_BY_SIDE) lint quick-tests

test:
	$(MAKE) $(SIDE_BY_SIDE) lint all-tests

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

quick-tests: $(VENV)/installed tools
	$(PYTEST) -m "not trains"

all-tests: $(VENV)/installed tools
	$(PYTEST)

# The tests drive the pages in Chromium, and check the DICOM-SEG with dciodvfy. Without apt, install them yourself.
APT := $(if $(filter 0,$(shell id -u)),,sudo) apt-get --quiet --yes
tools:
	command -v chromedriver || { $(APT) update && $(APT) install --no-install-recommends chromium chromium-driver; }
	command -v dciodvfy || { $(APT) update && $(APT) install --no-install-recommends dicom3tools; }

$(VENV)/installed: pyproject.toml startup_hook.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@
