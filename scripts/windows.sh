# shellcheck shell=bash
# Cross-build `winunwind`, run its tests under Wine, and hold `host` against Wine's ntdll
# shellcheck source=scripts/lib/windows.sh
source scripts/lib/windows.sh
need_build_tools
need_windows_compiler
need_wine
need_conda_tool pwsh powershell
export POWERSHELL_TELEMETRY_OPTOUT=1 POWERSHELL_UPDATECHECK=Off DOTNET_SYSTEM_GLOBALIZATION_INVARIANT=1

cargo_for "$windows_target" clippy --all-targets -- -D warnings
cargo_for "$windows_target" test --lib --test program
WINUNWIND_EXE=$cross_builds/$windows_target/debug/winunwind.exe tool_tests windows:: --nocapture
