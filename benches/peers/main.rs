//! crashbed beside its peers, on the same work in one run. Prints the ratios that the docs quote.
//!
//! `cargo bench --features pmem` runs every part, and `cargo bench -- NAME...` the named ones.

#[cfg(feature = "pmem")]
mod atomics;
mod compiled;
mod loom;
mod measure;
mod porcupine;
mod scaling;
mod search;
mod shuttle;
mod tools;

const PARTS: &[(&str, fn())] = &[
    ("shuttle", shuttle::run),
    ("compiled", compiled::queue::run),
    ("program", compiled::program::run),
    ("interpreter", compiled::interpreter::run),
    ("sizes", compiled::sizes::run),
    ("scaling", scaling::run),
    ("search", search::run),
    ("porcupine", porcupine::run),
    ("loom", loom::run),
    #[cfg(feature = "pmem")]
    ("atomics", atomics::run),
];

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    // `cargo test --all-targets` starts benchmarks too, without this flag.
    if !arguments.iter().any(|argument| argument == "--bench") {
        return;
    }
    let wanted: Vec<&String> =
        arguments.iter().filter(|argument| !argument.starts_with('-')).collect();
    let names: Vec<&str> = PARTS.iter().map(|part| part.0).collect();
    if let Some(unknown) = wanted.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("error: no part is called `{unknown}`; there are: {}", names.join(", "));
        std::process::exit(2);
    }
    for (name, run) in PARTS {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            println!("\n## {name}\n");
            run();
        }
    }
}
