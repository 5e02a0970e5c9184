//! Programs and drivers, as entries.

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod driver;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod models;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod prefill;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod program;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod subject;

use crashbed_harness::{Entry, Error};

/// The entry for the program or the library at a path, which is also its name.
///
/// # Errors
/// If the file is neither, or a library's driver does not define the functions of just one model.
pub fn compiled(path: &str) -> Result<Entry, Error> {
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    let entry = match crashbed_native::Executable::find(path.as_ref()) {
        Some(file) => Ok(program::entry(path, file)),
        None => driver::entry(path),
    };
    #[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
    let entry = Err("compiled targets need Linux on x86-64, and this host is another");
    entry.map_err(|why| Error::new(why).at(path))
}
