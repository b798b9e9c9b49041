name: Tests and notebooks
on: [push, pull_request]
permissions:
  contents: read
jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
          cache: pip
      - uses: mamba-org/setup-micromamba@v2 # for tempo2 and PSRCHIVE
      - uses: actions/cache@v6
        with:
          path: ~/.cache/mlanlib
          key: data-${{ hashFiles('mlanlib/sources.tsv') }}
      - name: Fetch the data, so that nothing is skipped
        run: |
          pip install .
          python -c "from mlanlib import datasets as d; [d.fetch(name) for name in d.SOURCES]"
          echo "MLANLIB_DATA=$HOME/.cache/mlanlib" >> "$GITHUB_ENV"
      - run: bash .ci/run
  newest-python:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.14" # the newest for which every dependency has a wheel
          cache: pip
      - run: python3 -m venv .venv && .venv/bin/pip install -e ".[dev]" && .venv/bin/pytest
