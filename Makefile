# Each target does its own set-up, in .venv.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
BUILT_FROM := pyproject.toml setup.py $(wildcard core/leafsign_core/lms/c/* daemon/leafsignd/front/*.c)
# tpm2-pytss is compiled against libtss2-dev. Without that, the TPM tests skip.
TPM := $(shell pkg-config --exists tss2-esys 2>/dev/null && echo .venv/installed-tpm)
# The vectors' tallest trees take days; name them in LONG to run them.
LONG ?= not H20 and not H25 and not (H15 and (hashlib or portable))

# Without cached bytecode, each command that a test or a benchmark starts would compile the source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo demo-fleet dist test test-long test-lowest test-package test-boot lint bench clean

demo: .venv/installed
	$(BIN)/leafsign demo $${IMAGE:+-- "$$IMAGE"}

# etcd and HAProxy are this machine's, or else Debian's, unpacked into .tools/fleet.
demo-fleet: .venv/installed-fleet
	@bash packaging/fleet-tools .tools/fleet
	PATH="$$PATH:$(CURDIR)/.tools/fleet/bin" $(BIN)/leafsign demo --fleet

# Builds with Debian's own Python, in .tools/dist, so it needs no .venv.
dist:
	@bash packaging/build

# A test that is stuck for five minutes fails, and shows where each of its threads is.
test: .venv/installed-dev $(TPM)
	$(BIN)/pytest -n $$(($$(nproc) + 1)) --dist worksteal -o faulthandler_timeout=300 -o faulthandler_exit_on_timeout=true

test-long: .venv/installed-dev $(TPM)
	$(BIN)/pytest -n auto -rP -m long -k "$(LONG)"

test-lowest: .venv/installed-dev $(TPM)
	$(BIN)/python .ci/lowest_versions.py

test-package: dist .venv/installed-dev
	$(BIN)/pytest -m package tests/packaging

test-boot: dist .venv/installed-dev
	$(BIN)/pytest -m boot tests/boot -s

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

bench: .venv/installed-dev
	PYTHONPATH=tests $(BIN)/python benchmarks/bench.py $${HASH_SIGS:+--hash-sigs "$$HASH_SIGS"}

clean:
	rm -rf .venv .tools build dist demo-output *.egg-info core/leafsign_core/lms/*.so daemon/leafsignd/front/*.so

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "leafsign needs Python 3.11 or later; name one with PYTHON=..." >&2; exit 2; }
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 2; }

.venv/installed: $(BUILT_FROM) | $(BIN)/python
	$(PIP) --editable .
	@touch $@

.venv/installed-fleet: $(BUILT_FROM) | $(BIN)/python
	$(PIP) --editable '.[fleet]'
	@touch .venv/installed $@

.venv/installed-dev: $(BUILT_FROM) | $(BIN)/python
	$(PIP) --editable '.[dev]'
	@touch .venv/installed .venv/installed-fleet $@

# It is only a binding, and compiles much sooner without optimisation.
.venv/installed-tpm: pyproject.toml | .venv/installed-dev
	$(BIN)/python -c 'import tomllib; print(*tomllib.load(open("$<", "rb"))["project"]["optional-dependencies"]["tpm"], sep="\n")' >$@.txt
	CFLAGS='-O0 -g0' $(PIP) --requirement $@.txt
	@mv $@.txt $@
