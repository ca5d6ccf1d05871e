name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

env:
  # The tests need no GPU, and PyPI's build of torch is several GB larger.
  PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.10", run: make demo test }
          - { python: "3.11", run: .ci/run }
          - { python: "3.11", run: make test-integration docs }
          - { python: "3.11", run: make test-lowest }
          # The newest Python for which torch and Ray are built.
          - { python: "3.14", run: make demo test }
          - { python: "3.15", run: make demo }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: ${{ matrix.run }}
