# Runs on Windows itself what `./run windows` runs under Wine, and lets Windows judge the vectors.
name: Windows

on:
  workflow_dispatch:
  schedule:
    - cron: "43 3 * * 1"

permissions:
  contents: read

jobs:
  vectors:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v7
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - uses: Swatinem/rust-cache@v2
      - run: ./run install
      - run: harness export x64.jsonl --arch x64 --cases 5000 --corpus corpus
      - run: harness export arm64.jsonl --arch arm64 --cases 5000 --corpus corpus
      - uses: actions/upload-artifact@v7
        with:
          name: vectors
          path: "*.jsonl"

  host:
    needs: vectors
    strategy:
      fail-fast: false
      matrix:
        include:
          - { runner: windows-latest, arch: x64 }
          - { runner: windows-11-arm, arch: arm64 }
    runs-on: ${{ matrix.runner }}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v7
      - uses: actions/download-artifact@v8
        with:
          name: vectors
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - run: cargo test --locked --package winunwind-checker
      - if: ${{ !cancelled() }}
        run: cargo run --locked --package winunwind-checker -- host ${{ matrix.arch }}.jsonl --report report
      - if: ${{ !cancelled() && hashFiles('report/summary.md') != '' }}
        run: cat report/summary.md >> "$GITHUB_STEP_SUMMARY"
      - if: always()
        uses: actions/upload-artifact@v7
        with:
          name: host-${{ matrix.arch }}
          path: report

  action:
    strategy:
      matrix:
        runner: [windows-latest, ubuntu-latest]
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v7
      - uses: ./
        with:
          paths: harness/tests/suite/release/stored/stripped.dll
          arguments: --baseline=harness/tests/suite/release/stored/stripped.toml
