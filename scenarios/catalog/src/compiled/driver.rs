//! Which model a driver is for.

use super::models::Driven;
use super::subject;
use crashbed_checker::models::{Counter, Map, Queue, Set, Stack, Unit};
use crashbed_harness::Entry;
use crashbed_native::Executable;
use std::path::Path;
use std::sync::Arc;

type Make = fn(&str, Arc<Executable>) -> Result<Entry, String>;

fn model<M: Driven>() -> (&'static [&'static str], Make) {
    (M::FUNCTIONS, subject::entry::<M>)
}

pub(super) fn entry(path: &str) -> Result<Entry, String> {
    let executable = Arc::new(Executable::of_driver(Path::new(path))?);
    let models = [
        model::<Queue>(),
        model::<Stack>(),
        model::<Set>(),
        model::<Map>(),
        model::<Counter>(),
        model::<Unit>(),
    ];
    let defined =
        |names: &[&'static str]| names.iter().copied().find(|it| executable.function(it).is_some());
    let mut found = models.into_iter().filter_map(|(names, make)| Some((defined(names)?, make)));
    match (found.next(), found.next()) {
            (Some((_, make)), None) => make(path, executable.clone()),
            (Some((one, _)), Some((other, _))) => {
                Err(format!("`crashbed_{one}` and `crashbed_{other}` belong to two models; define one's"))
            }
            (None, _) => Err("it has no driver: define `crashbed_create` and the functions of a model, \
                              such as `crashbed_enqueue` and `crashbed_dequeue`, after including <crashbed.h>"
                .into()),
        }
}
