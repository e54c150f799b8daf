BIN := .venv/bin
PYTHON ?= python3

.PHONY: setup demo test test-slow lint reference bench kernels wheels gpu-check

setup:
	scripts/setup.sh
	@touch .venv/ready

.venv/ready: pyproject.toml
	$(MAKE) setup

demo: .venv/ready
	rm -rf runs/make-demo
	$(BIN)/cmm shards --generate --size 4 --count 2000 --validation 100 --test-count 500 --out data/demo
	$(BIN)/cmm train --config demo --ranks 2 run.dir=runs/make-demo
	$(BIN)/cmm eval runs/make-demo data/demo
	$(BIN)/cmm inspect data/demo --puzzles --split test | head -1 | $(BIN)/cmm solve --model runs/make-demo --restarts 8 -

test: .venv/ready
	$(BIN)/pytest -n 2 --dist loadfile

test-slow: .venv/ready
	$(BIN)/pytest -m slow

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

reference: .venv/ready
	$(BIN)/python scripts/write_reference.py

bench: .venv/ready
	$(BIN)/python -m benchmarks $(ARGS)

kernels: .venv/ready
	$(BIN)/python -c 'import triton' 2>/dev/null || $(BIN)/pip install -q -e '.[kernels]'
	$(BIN)/python -m benchmarks.kernels $(ARGS)

# These two need no .venv, since a cluster often brings its own torch.
wheels:
	$(PYTHON) scripts/wheels.py $(ARGS)

gpu-check:
	$(or $(wildcard $(BIN)/python),$(PYTHON)) -m benchmarks.gpu_check $(ARGS)
