name: CI

on:
  push:
    branches: [main]
  pull_request:

jobs:
  check:
    runs-on: ubuntu-latest
    strategy:
      matrix:
        python: ["3.10", "3.13"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      # With CI set, missing evaluation data fails the tests. Its licences keep it off hosted
      # runners, so there those tests skip; a runner that has it at ../shared runs them all.
      - run: |
          [ -d ../shared/data ] || unset CI
          bash .ci/run
      - name: Require the native kernel
        run: |
          .venv/bin/python -c "import torch, torchiva
          torchiva.FasterIVA(backend='native')(torch.randn(2, 9, 9, dtype=torch.complex64))"
