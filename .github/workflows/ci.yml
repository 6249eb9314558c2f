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
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      # The oldest Python that is supported: only it has wheels for all the lowest versions.
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: pyproject.toml
      # Tests on public data skip, since POPL_DATA_DIR is not set.
      - run: .ci/run

  # XLA's GPU compiler needs no GPU. This fails if a batch would not fit, or float32 uses float64.
  gpu-audit:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: >-
          pip install . jax==0.10.2 jax-cuda12-plugin==0.10.2 jax-cuda12-pjrt==0.10.2
          nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12
      - run: python experiments/gpu_audit.py | tee -a "$GITHUB_STEP_SUMMARY"
        shell: bash
