name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  ci:
    runs-on: ubuntu-24.04
    # .ci/run installs Debian's packages. Ubuntu has Chromium only as a snap.
    container:
      image: python:3.12-bookworm
      # Podman runs inside it, and needs a file system that is no overlay itself.
      options: --init --shm-size 1g --privileged
      volumes: [/var/lib/containers]
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # A test takes the last release from the history, with `git archive`.
          persist-credentials: false
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: .ci/run
        env:
          # This repository does not hold the real scores that some tests read.
          RCPS_OPS_TEST_MAY_LACK_DATA: "true"
