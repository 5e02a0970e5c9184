//! Programs, and the libraries that `crashbed cc` has built, as entries.

mod models;
mod prefill;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod program;
mod subject;

use crashbed_checker::models::{Counter, Map, Queue, Set, Stack, Unit};
use crashbed_harness::{Entry, Error};
use crashbed_native::Program;
use models::Driven;
use std::path::Path;
use std::sync::Arc;

type Make = fn(&str, Arc<Program>) -> Result<Entry, String>;

fn model<M: Driven>() -> (&'static [&'static str], Make) {
    (M::FUNCTIONS, subject::entry::<M>)
}

/// The entry for the program or the library at a path, which is also its name.
///
/// # Errors
/// If the file is neither, or a library's driver does not define the functions of just one model.
pub fn compiled(path: &str) -> Result<Entry, Error> {
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    if let Some(file) = crashbed_native::Executable::find(Path::new(path)) {
        return Ok(program::entry(path, file));
    }
    let entry = || {
        let program = Arc::new(Program::open(Path::new(path))?);
        let models = [
            model::<Queue>(),
            model::<Stack>(),
            model::<Set>(),
            model::<Map>(),
            model::<Counter>(),
            model::<Unit>(),
        ];
        let defined = |names: &[&'static str]| {
            names.iter().copied().find(|it| program.function(it).is_some())
        };
        let mut found =
            models.into_iter().filter_map(|(names, make)| Some((defined(names)?, make)));
        match (found.next(), found.next()) {
            (Some((_, make)), None) => make(path, program.clone()),
            (Some((one, _)), Some((other, _))) => {
                Err(format!("`crashbed_{one}` and `crashbed_{other}` belong to two models; define one's"))
            }
            (None, _) => Err("it has no driver: define `crashbed_create` and the functions of a model, \
                              such as `crashbed_enqueue` and `crashbed_dequeue`, after including <crashbed.h>"
                .into()),
        }
    };
    entry().map_err(|why| Error::new(why).at(path))
}
