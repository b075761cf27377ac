name: systems

on: [push, pull_request]

permissions:
  contents: read

jobs:
  wheel:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: pip install '.[large,bench]' pytest
      - name: The wheel's code runs, with an empty cache and without Numba
        run: .ci/first-run
      - name: The tests that need no browser, network or POSIX, on the installed package
        run: >-
          pytest tests/test_{stored,solver,steps,presets,learning,objects,paint_server,systems}.py
