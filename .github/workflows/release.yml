# Builds the wheels and archives as artifacts. It publishes nothing.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  winunwind:
    strategy:
      fail-fast: false
      matrix:
        include:
          # The oldest runners, since a wheel needs the glibc that it was built against.
          - { runner: ubuntu-22.04, target: x86_64-unknown-linux-gnu }
          - { runner: ubuntu-22.04-arm, target: aarch64-unknown-linux-gnu }
          - { runner: windows-latest, target: x86_64-pc-windows-msvc, suffix: .exe }
          - { runner: windows-11-arm, target: aarch64-pc-windows-msvc, suffix: .exe }
    runs-on: ${{ matrix.runner }}
    defaults:
      run:
        shell: bash
    env:
      TARGET: ${{ matrix.target }}
      CARGO_PROFILE_RELEASE_STRIP: "true"
      # So that the program needs no Visual C++ runtime.
      RUSTFLAGS: ${{ matrix.suffix && '-C target-feature=+crt-static' || '' }}
    steps:
      - uses: actions/checkout@v7
      - run: rustup toolchain install 1.95 --profile minimal --target "$TARGET" && rustup default 1.95
      - run: cargo build --locked --release --target "$TARGET" --package winunwind-checker
      - run: python scripts/lib/pack.py "target/$TARGET/release/winunwind${{ matrix.suffix }}" "$TARGET" dist
      - name: Install the wheel, and check a DLL with it
        working-directory: harness/tests/suite/release/stored
        run: |
          pipx install "$GITHUB_WORKSPACE"/dist/*.whl
          winunwind check stripped.dll --baseline stripped.toml
      - uses: actions/upload-artifact@v7
        with:
          name: winunwind-${{ matrix.target }}
          path: dist

  harness:
    runs-on: ubuntu-latest
    container: rust:1.95-bookworm
    steps:
      - uses: actions/checkout@v7
      - run: ./run dist harness
      - uses: actions/upload-artifact@v7
        with:
          name: harness
          path: target/dist
