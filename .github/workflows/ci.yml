name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        include:
          - {python: "3.11", run: .ci/run}
          - {python: "3.13", run: .ci/run}
          - {python: "3.11", run: make test-lowest}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      # The script installs these itself only as root, which a runner is not.
      - run: sudo bash scripts/get_tools.sh bcftools tabix plink2 QTLtools chromium
      - run: ${{ matrix.run }}
