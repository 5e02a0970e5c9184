//! Places in the source.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::panic::Location;
use std::sync::{Mutex, OnceLock, PoisonError};

/// The place in the source where an access is made.
#[derive(Clone, Copy)]
pub struct Site(&'static Location<'static>);

/// A file, a line and a function.
type Place = (&'static str, u32, &'static str);

/// A place in compiled code, of which there is one copy. A `Site` is one word, which every step
/// passes on and publishes atomically, and [`Site::caller`] can only give a `Location`. So the site
/// of this place points to `stand_in`, and is known by that address.
struct Interned {
    stand_in: Location<'static>,
    place: Place,
}

/// What stand-ins are copied from, since no `Location` can be built at run time. There are several so
/// that [`Site::digest`] tells most sites apart.
const STAND_INS: [&Location; 8] = [
    Location::caller(),
    Location::caller(),
    Location::caller(),
    Location::caller(),
    Location::caller(),
    Location::caller(),
    Location::caller(),
    Location::caller(),
];

/// The interned places. Each shelf is twice as long as the one before, and none ever moves, so
/// finding a place takes no lock.
static SHELVES: [OnceLock<Box<[OnceLock<Interned>]>>; 24] = [const { OnceLock::new() }; 24];
const FIRST_SHELF: usize = 256;

impl Site {
    /// Where this is called, or where the `#[track_caller]` function that calls it was called.
    #[track_caller]
    #[inline(always)]
    pub const fn caller() -> Self {
        Self(Location::caller())
    }

    /// A place in compiled code. Each distinct place leaks a small allocation.
    #[doc(hidden)]
    pub fn compiled(file: &str, line: u32, function: &str) -> Self {
        static SITES: Mutex<BTreeMap<Place, Site>> = Mutex::new(BTreeMap::new());
        let mut sites = SITES.lock().unwrap_or_else(PoisonError::into_inner);
        let known: &BTreeMap<(&str, u32, &str), Site> = &sites;
        if let Some(&site) = known.get(&(file, line, function)) {
            return site;
        }
        let place: Place = (file.to_owned().leak(), line, function.to_owned().leak());
        let stand_in = *STAND_INS[line as usize % STAND_INS.len()];
        let number = sites.len() + FIRST_SHELF;
        let length = 1 << number.ilog2();
        let shelf = SHELVES[(length / FIRST_SHELF).ilog2() as usize]
            .get_or_init(|| (0..length).map(|_| OnceLock::new()).collect());
        let interned = shelf[number - length].get_or_init(|| Interned { stand_in, place });
        *sites.entry(place).or_insert(Self(&interned.stand_in))
    }

    #[inline]
    fn interned(self) -> Option<&'static Interned> {
        SHELVES.iter().map_while(OnceLock::get).find_map(|shelf| {
            let offset = std::ptr::from_ref(self.0).addr().wrapping_sub(shelf.as_ptr().addr());
            shelf.get(offset / size_of::<OnceLock<Interned>>())?.get()
        })
    }

    #[inline]
    fn place(self) -> Place {
        self.interned().map_or((self.0.file(), self.0.line(), ""), |interned| interned.place)
    }

    /// The source file, as the compiler names it.
    pub fn file(self) -> &'static str {
        self.place().0
    }

    /// The line, from 1.
    pub fn line(self) -> u32 {
        self.place().1
    }

    /// The function, which is known only in compiled code.
    pub fn function(self) -> Option<&'static str> {
        Some(self.place().2).filter(|name| !name.is_empty())
    }

    /// A very cheap hash: equal sites have equal digests.
    #[inline(always)]
    #[doc(hidden)]
    pub fn digest(self) -> u32 {
        self.0.line()
    }
}

impl PartialEq for Site {
    /// Compares the file names last, since that is slow and the lines usually differ already.
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.0, other.0)
            || self.digest() == other.digest() && self.0 == other.0 && self.interned().is_none()
    }
}

impl Eq for Site {}

impl Hash for Site {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.digest().hash(hasher);
    }
}

impl Ord for Site {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.place(), self.0.column()).cmp(&(other.place(), other.0.column()))
    }
}

impl PartialOrd for Site {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Debug for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Site({}:{})", self.file(), self.line())
    }
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&short_place(self.file(), self.line()))
    }
}

/// `file:line` with the path below `src`, or else the file's name: the same in every checkout. Line
/// 0 stands for none.
#[doc(hidden)]
pub fn short_place(file: &str, line: u32) -> String {
    let path = format!("/{}", file.replace('\\', "/"));
    let short = path.rsplit_once("/src/").or(path.rsplit_once('/')).map_or("", |split| split.1);
    if line == 0 { short.to_owned() } else { format!("{short}:{line}") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_compiled_place_has_one_site_that_leads_back_to_it() {
        let site = |line| Site::compiled("a.c", line, "main");
        let sites = Vec::from_iter((0..4 * FIRST_SHELF as u32).map(site));
        for (line, &first) in (0..).zip(&sites) {
            assert_eq!(first.place(), ("a.c", line, "main"));
            let again = site(line);
            assert_eq!(sites.iter().filter(|&&other| other == again).count(), 1);
        }
        assert_eq!(Site::caller().place(), (file!(), line!(), ""));
    }
}
