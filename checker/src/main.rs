fn main() -> std::process::ExitCode {
    winunwind_checker::cli::main()
}
