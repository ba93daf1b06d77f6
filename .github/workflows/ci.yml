name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    strategy:
      matrix:
        python: ["3.11", "3.13"]
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # the tests run the earlier releases' code
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Install
        run: |
          sudo apt-get update && sudo apt-get install -y --no-install-recommends ffmpeg
          pip install torch torchaudio --index-url https://download.pytorch.org/whl/cpu
          pip install -e ".[test]"
      - name: Lint, and check the types
        run: ruff check . && ruff format --check . && mypy
      - name: Test, without the benchmark's audio
        run: pytest -n 2
      - name: Build the manual
        run: mkdocs build --strict
