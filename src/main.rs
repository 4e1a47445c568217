//! The `rqcast` program.

fn main() -> std::process::ExitCode {
    rqcast::cli::main()
}
