//! The `crashbed` command, on the built-in catalog.

fn main() -> std::process::ExitCode {
    crashbed::main(crashbed::Catalog::builtin())
}
