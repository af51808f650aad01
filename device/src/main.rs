//! The `faultblkd` program.

fn main() -> std::process::ExitCode {
    faultblkd::cli::main(std::env::args_os())
}
