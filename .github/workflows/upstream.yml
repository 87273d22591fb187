name: Newest PyPSA and linopy
on:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:
permissions:
  contents: read
jobs:
  tests:
    name: ${{ matrix.releases }} the caps
    strategy:
      fail-fast: false
      matrix:
        releases: [within, beyond]
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: python -m pip install ".[dev,solvers]"
      # pip reports the conflict with our caps, and installs them all the same.
      - if: matrix.releases == 'beyond'
        run: python -m pip install --upgrade pypsa linopy
      - run: python -m pip list
      - run: python -m pytest -n 2
      - run: python -m pytest -n 2 -m slow --dist worksteal
