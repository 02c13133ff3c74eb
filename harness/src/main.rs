fn main() -> std::process::ExitCode {
    winunwind_harness::main()
}
