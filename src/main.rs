//! The `panelmill` binary.

fn main() -> std::process::ExitCode {
    panelmill::cli::main()
}
