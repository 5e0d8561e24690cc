# Every target sets up what it needs in .venv. Only Python 3.11+ and make must be there already.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --prefer-binary --constraint constraints.txt --editable
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest
OLDEST := $(BIN)/uv pip install --quiet --python .venv-oldest
OLDEST_EXTRAS := pandapower opendss plots metrics parquet mqtt powsybl

.PHONY: run live test lint docker-test lab-test browser-test install-test oldest-test exhaustive-test chaos fuzz soak bench

run: .venv/has-rbj  ## Estimate the IEEE 123 feeder in 13 processes; ARGS adds flags
	$(BIN)/rbj-launch --topology ieee123 $(ARGS)

live: .venv/has-rbj  ## Follow it live, from emulated PMUs, with a dashboard on port 8080
	$(BIN)/rbj-launch --topology ieee123 --live --dashboard 8080 $(ARGS)

test: .venv/has-test  ## The tests that need neither Docker nor root
	$(PYTEST) -n auto --dist worksteal $(ARGS)

lint: .venv/has-test .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docker-test: .venv/has-test .venv/has-docker  ## Needs a Docker engine; or root, with OWN_ENGINE=1
	$(if $(OWN_ENGINE),$(BIN)/python -m tests.deploy.own_engine env) $(PYTEST) -m docker --exitfirst $(ARGS)

lab-test: .venv/has-test  ## Needs root, sshd, iproute2 and nftables
	$(PYTEST) -m lab $(ARGS)

browser-test: .venv/has-test .venv/has-browser  ## Needs Chromium
	$(PYTEST) -m browser $(ARGS)

install-test: .venv/has-test .venv/has-install  ## Wheels exist for each Python, on x86-64 and ARM
	$(PYTEST) -m index $(ARGS)

oldest-test: .venv/has-install  ## The tests, on the oldest libraries that pyproject.toml allows
	$(BIN)/uv venv --quiet --clear --seed --python $(BIN)/python .venv-oldest
	$(OLDEST) --resolution lowest-direct --only-binary :all: -r pyproject.toml $(OLDEST_EXTRAS:%=--extra %)
	$(OLDEST) --editable '.[test]'
	.venv-oldest/bin/python -m pytest -n auto --dist worksteal $(ARGS)

exhaustive-test: .venv/has-test  ## Every MATPOWER case, and 50 seeds in real processes
	$(PYTEST) -m exhaustive -n auto --maxprocesses 4 $(ARGS)

chaos: .venv/has-test  ## Thousands of random faulty runs; ARGS="FIRST LAST" picks the seeds
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.chaos $(ARGS)

fuzz: .venv/has-test .venv/has-fuzz  ## Coverage-guided fuzzing of the decoders
	$(BIN)/python -m tests.fuzz $(ARGS)

soak: .venv/has-test  ## Ten minutes each of snapshots and a live run; ARGS="600 live" runs one
	$(BIN)/python -m benchmarks.soak $(ARGS)

bench: .venv/has-test .venv/has-bench  ## Speed and scale; ARGS names the benchmarks to run
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rbj needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/has-rbj: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	@touch $@

.venv/has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	@touch $@
