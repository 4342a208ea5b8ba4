# Each target sets up .venv by itself. ARGS go to its command: make kafka ARGS="--port 9093"
BIN := .venv/bin
# Four workers even on two cores, since tests of the service spend much of their time waiting.
PYTEST := PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/pytest -n 4 --dist loadfile
SIMULATIONS := tests/validity tests/benchmarks

.PHONY: demo test test-quick simulations lint docs kafka bench mutants faults
.NOTPARALLEL:

demo: .venv/.has-demo
	@$(BIN)/rcps-ops demo $(ARGS)

test: .venv/.has-dev
	$(PYTEST) $(SIMULATIONS:%=--ignore %) $(ARGS)

test-quick: .venv/.has-dev
	$(PYTEST) -n auto --maxprocesses 4 -q -m "not slow and not broker" $(ARGS)

simulations: .venv/.has-dev
	$(PYTEST) -n auto --dist worksteal $(SIMULATIONS) $(ARGS)

lint: .venv/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.has-dev
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/mkdocs build --strict $(ARGS)

kafka: .venv/.has-demo
	@$(BIN)/rcps-ops broker $(ARGS)

bench: .venv/.has-dev
	$(BIN)/python -m benchmarks $(ARGS)

mutants: .venv/.has-dev
	$(BIN)/python scripts/mutants.py $(ARGS)

faults: .venv/.has-dev
	$(BIN)/python -m benchmarks.faults $(ARGS)

.venv/.has-%: pyproject.toml
	@scripts/install $*
	@touch $@
