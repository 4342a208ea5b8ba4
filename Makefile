# Each target sets up .venv by itself. ARGS go to its command: make kafka ARGS="--port 9093"
BIN := .venv/bin

.PHONY: demo test lint kafka bench
.NOTPARALLEL:

demo: .venv/.has-demo
	@$(BIN)/rcps-ops demo $(ARGS)

test: .venv/.has-dev
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

lint: .venv/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

kafka: .venv/.has-demo
	@$(BIN)/rcps-ops broker $(ARGS)

bench: .venv/.has-dev
	$(BIN)/python -m benchmarks $(ARGS)

.venv/.has-%: pyproject.toml
	@scripts/install $*
	@touch $@
