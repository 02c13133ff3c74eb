name: Nightly

on:
  schedule:
    - cron: "17 2 * * *"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v7
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - uses: Swatinem/rust-cache@v2
      - run: ./run install
      - uses: actions/upload-artifact@v7
        with:
          name: harness
          path: ~/.cargo/bin/harness

  sweep:
    needs: build
    runs-on: ubuntu-latest
    timeout-minutes: 120
    strategy:
      fail-fast: false
      matrix:
        job: [exhaustive, random]
        shard: [1, 2, 3, 4]
        include:
          - job: exhaustive
            flags: --exhaustive
          # The number of the run is a new seed each night, and the same in every shard.
          - job: random
            flags: --cases 20000000 --seed ${{ github.run_id }}
    steps:
      - uses: actions/download-artifact@v8
        with:
          name: harness
      - run: chmod +x harness
      - run: ./harness sweep ${{ matrix.flags }} --shard ${{ matrix.shard }}/4 --report report
      - if: always()
        uses: actions/upload-artifact@v7
        with:
          name: ${{ matrix.job }}-shard-${{ matrix.shard }}
          path: report/report.json

  merge:
    needs: [build, sweep]
    if: ${{ !cancelled() && needs.build.result == 'success' }}
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        job: [exhaustive, random]
    steps:
      - uses: actions/download-artifact@v8
        with:
          name: harness
      - uses: actions/download-artifact@v8
        with:
          pattern: ${{ matrix.job }}-shard-*
          path: shards
      - run: chmod +x harness
      - run: ./harness merge shards/* --report report
      - if: ${{ !cancelled() && hashFiles('report/summary.md') != '' }}
        run: cat report/summary.md >> "$GITHUB_STEP_SUMMARY"
      - if: always()
        uses: actions/upload-artifact@v7
        with:
          name: ${{ matrix.job }}-report
          path: report

  packaging:
    runs-on: ubuntu-latest
    container: rust:1.95-bookworm
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v7
      - run: git config --global --add safe.directory '*'
      - run: ./run packaging
