name: Tests and notebooks
on: [push, pull_request]
permissions:
  contents: read
jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - uses: actions/cache@v4
        with:
          path: ~/.cache/mlanlib
          key: data-${{ hashFiles('mlanlib/sources.tsv') }}
      - name: Fetch the data, so that nothing is skipped
        run: |
          pip install .
          python -c "from mlanlib import datasets as d; [d.fetch(name) for name in d.SOURCES]"
          echo "MLANLIB_DATA=$HOME/.cache/mlanlib" >> "$GITHUB_ENV"
      - run: bash .ci/run
