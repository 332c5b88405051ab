//! The `vate` command.

fn main() -> std::process::ExitCode {
    vate::main()
}
