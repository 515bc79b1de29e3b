name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

env:
  MPLBACKEND: Agg
  OMP_NUM_THREADS: "1"
  OPENBLAS_NUM_THREADS: "1"

jobs:
  test:
    name: ${{ matrix.os }}, Python ${{ matrix.python }} ${{ matrix.lowest && '(lowest versions)' || '' }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        # macos-latest is arm64.
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.13"]
        lowest: [""]
        include:
          - { os: ubuntu-latest, python: "3.11", lowest: "1" }
    env:
      PYMC_NLFILTER_LOWEST: ${{ matrix.lowest }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: python run.py test

  checks:
    name: Lint, installation and manual
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
          cache: pip
      - run: python run.py lint
      - run: python run.py test -m install
      - run: python run.py manual
