fn main() -> std::process::ExitCode {
    panelmill::cli::main()
}
