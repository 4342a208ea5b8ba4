# The checks of `make lint`, with the tools that it installs. Enable them with:
#   make lint && .venv/bin/pre-commit install
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types: [python]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^(rcps_ops|flows)/.*\.py$
        pass_filenames: false
      - id: lint-imports
        name: direction of imports
        entry: .venv/bin/lint-imports
        language: system
        files: ^(rcps_ops/.*\.py|pyproject\.toml)$
        pass_filenames: false
