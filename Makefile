# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: browser demo test validator

demo: $(VENV)/installed
	rm -rf build/demo
	$(BIN)/nnUNetJoint_demo -o build/demo

test: $(VENV)/installed browser validator
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

# The tests drive the pages in Chromium. Without apt, install it and its chromedriver yourself.
APT := $(if $(filter 0,$(shell id -u)),,sudo) apt-get --quiet --yes
browser:
	command -v chromedriver || { $(APT) update && $(APT) install --no-install-recommends chromium chromium-driver; }

# It checks the DICOM-SEG.
validator:
	command -v dciodvfy || { $(APT) update && $(APT) install --no-install-recommends dicom3tools; }

$(VENV)/installed: pyproject.toml startup_hook.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@
