# `make demo` and `make test` set everything up in .venv, and install the system packages that are
# missing (with sudo, unless you are root).

PYTHON ?= python3
BIN := .venv/bin
BUILD_PACKAGES := g++ python3-dev python3-venv
TEST_PACKAGES := iproute2 iputils-ping python3-uhd tshark
NATIVE := $(wildcard src/ssicd/native/*.[ch]pp src/ssicd/native/*/*.[ch]pp)

.PHONY: demo test test-vm test-sanitized test-aarch64 lint clean

demo: .venv/installed
	$(BIN)/ssicd demo

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses=2 --dist=loadgroup

test-vm: .venv/installed
	tests/vm/run

test-sanitized: .venv/installed-dev
	scripts/test-sanitized

test-aarch64:
	scripts/test-aarch64

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf .venv build

.venv/installed: pyproject.toml CMakeLists.txt $(NATIVE)
	scripts/install-packages $(BUILD_PACKAGES)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed
	scripts/install-packages $(TEST_PACKAGES)
	$(BIN)/pip install --quiet --requirement tests/requirements.txt
	touch $@
