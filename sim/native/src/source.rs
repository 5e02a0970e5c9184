//! What the debugging information says of an instruction's line, and of a block's type.

use crashbed_memory::Site;
use gimli::{AttributeValue, DwAt, LittleEndian, Reader as _, UnitOffset};
use object::{Object, ObjectSection};
use std::ops::Range;
use std::sync::Arc;

pub(crate) type Elf<'a> = object::read::elf::ElfFile64<'a, object::LittleEndian>;
type Reader = gimli::EndianArcSlice<LittleEndian>;
pub(crate) type Unit<'a> = gimli::UnitRef<'a, Reader>;
pub(crate) type Entry = gimli::DebuggingInformationEntry<Reader>;

/// A part of a struct: its start, its size, and its name with the leading dot.
pub(crate) type Member = (u64, u64, String);

/// A step in the compiler's own headers is shown where they were called.
const STANDARD: [&str; 7] = [
    "/include/c++/",
    "/lib/gcc/",
    "/lib/clang/",
    "/include/x86_64-linux-gnu/",
    "/rustc/",
    "/rust/deps/",
    "/boost/atomic/",
];

/// A step in a flush helper, such as `pmem_persist`, is also shown at its caller. Otherwise all the
/// flushes of a program would be one site. A helper's name has one of these words, and may have
/// [`QUALIFIERS`] besides.
const FLUSHING: &str =
    "flush clflush clflushopt clwb pwb persist fence sfence mfence pfence psync barrier drain";
const QUALIFIERS: &str =
    "crashbed pmem pm nvm mm cache line lines range opt store mem memory do and full";

/// A variable gives an allocation its type only if it is declared within this many lines of it.
const LINES_APART_MAX: u64 = 15;

/// How far back a line is looked for, for an instruction that has none.
const UNLINED_BYTES_MAX: u64 = 64;
const MEMBERS_MAX: usize = 256;
const DEPTH_MAX: usize = 12;

/// A line that is running, in a function that may be inlined.
pub(crate) struct Frame {
    pub file: String,
    pub line: u32,
    pub function: String,
}

pub(crate) struct Source(addr2line::Context<Reader>);

pub(crate) fn dwarf(file: &Elf) -> gimli::Result<gimli::Dwarf<Reader>> {
    gimli::Dwarf::load(|id: gimli::SectionId| {
        let data = file.section_by_name(id.name()).and_then(|it| it.uncompressed_data().ok());
        Ok(Reader::new(Arc::from(data.as_deref().unwrap_or_default()), LittleEndian))
    })
}

pub(crate) fn damaged(error: gimli::Error) -> String {
    format!("its debugging information is damaged: {error}")
}

impl Source {
    pub fn new(file: &Elf) -> Result<Self, String> {
        dwarf(file).and_then(addr2line::Context::from_dwarf).map(Self).map_err(damaged)
    }

    /// The innermost line of user code among the inlined calls at an offset in the file.
    ///
    /// An instruction that the compiler has made of several lines has none, and takes that of the
    /// nearest earlier one.
    pub fn site(&self, offset: u64) -> Option<Site> {
        let has_no_line =
            |at| matches!(self.0.find_location(at), Ok(Some(it)) if it.line.is_none());
        let earlier = (offset.saturating_sub(UNLINED_BYTES_MAX)..=offset).rev();
        let mut nearest = earlier.skip_while(|&at| has_no_line(at)).take(1);
        self.site_at(offset).or_else(|| self.site_at(nearest.next().filter(|&at| at != offset)?))
    }

    fn site_at(&self, offset: u64) -> Option<Site> {
        self.frames(offset).iter().find_map(|Frame { file, line, function }| {
            let function = function.split('<').next().unwrap_or_default();
            (!is_standard(file) && !only_flushes(function))
                .then(|| Site::compiled(file, *line, function))
        })
    }

    /// The inlined calls at an offset in the file, from the innermost to the function that has them.
    pub fn frames(&self, offset: u64) -> Vec<Frame> {
        let unit = self.0.find_dwarf_and_unit(offset).skip_all_loads();
        let frames = self.0.find_frames(offset).skip_all_loads().ok();
        let Some((unit, mut frames)) = unit.zip(frames) else { return Vec::new() };
        let located = std::iter::from_fn(|| frames.next().ok()?).filter_map(|frame| {
            let (file, line) = frame.location.and_then(|it| it.file.zip(it.line))?;
            let function = frame.dw_die_offset.and_then(|it| name(unit, &unit.entry(it).ok()?, 0));
            Some(Frame { file: file.into(), line, function: function.unwrap_or_default() })
        });
        located.collect()
    }

    /// Splits some code into the runs of instructions that come from one line each.
    pub fn line_spans(&self, code: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let rows = self.0.find_location_range(code.start, code.end).into_iter().flatten();
        rows.map(|(start, bytes, _)| start..start.saturating_add(bytes))
    }

    /// The name and members of the struct that code at an offset allocates so many bytes for.
    ///
    /// The debugging information does not record that. So this picks the struct that a nearby
    /// variable points to, or else the only struct of that size.
    pub fn allocated(&self, offset: u64, site: Site, bytes: u64) -> Option<(String, Vec<Member>)> {
        let unit = self.0.find_dwarf_and_unit(offset).skip_all_loads()?;
        let fits = |it: &Entry| is_struct(it) && number(it, gimli::DW_AT_byte_size) == Some(bytes);
        let (mut entries, mut near, mut sized) = (unit.entries(), Vec::new(), Vec::new());
        while let Some(entry) = entries.next_dfs().ok()? {
            if fits(entry)
                && file(unit, entry)
                    .is_some_and(|it| !is_standard(&it) && !it.starts_with("/usr/include/bits"))
            {
                sized.push((entry.clone(), name(unit, entry, 0)));
            } else if entry.tag() == gimli::DW_TAG_variable
                && let Some(line) = number(entry, gimli::DW_AT_decl_line)
                && let apart @ ..=LINES_APART_MAX = line.abs_diff(site.line().into())
                && let Some((pointer, _)) =
                    type_of(unit, entry).filter(|it| it.0.tag() == gimli::DW_TAG_pointer_type)
                && let Some(target) = type_of(unit, &pointer).filter(|it| fits(&it.0))
                && file(unit, entry)
                    .is_some_and(|it| it.rsplit('/').next() == site.file().rsplit('/').next())
            {
                near.push((apart, target));
            }
        }
        let nearest = near.into_iter().min_by_key(|it| it.0).map(|it| it.1);
        let (entry, name) = nearest.or(sized.pop().filter(|_| sized.is_empty()))?;
        let mut members = Vec::new();
        flatten(unit, entry.offset(), (0, ""), 0, &mut members);
        members.sort_by_key(|member| member.0);
        members.dedup_by_key(|member| member.0);
        Some((name?.split('<').next()?.to_owned(), members))
    }
}

pub(crate) fn is_standard(file: &str) -> bool {
    STANDARD.iter().any(|folder| file.contains(folder))
}

fn only_flushes(function: &str) -> bool {
    let lowered = function.to_lowercase().replace('_', "");
    let longest = |rest: &str| {
        let words = FLUSHING.split(' ').chain(QUALIFIERS.split(' '));
        words.filter(|word| rest.starts_with(word)).map(str::len).max()
    };
    let mut rest = &*lowered;
    while let Some(length) = longest(rest) {
        rest = &rest[length..];
    }
    rest.is_empty() && FLUSHING.split(' ').any(|word| lowered.contains(word))
}

pub(crate) fn is_struct(entry: &Entry) -> bool {
    [gimli::DW_TAG_structure_type, gimli::DW_TAG_class_type, gimli::DW_TAG_union_type]
        .contains(&entry.tag())
}

fn number(entry: &Entry, attribute: DwAt) -> Option<u64> {
    entry.attr(attribute)?.udata_value()
}

fn text(unit: Unit, value: AttributeValue<Reader>) -> Option<String> {
    Some(unit.attr_string(value).ok()?.to_string_lossy().ok()?.into_owned())
}

fn follow(unit: Unit, entry: &Entry, attribute: DwAt) -> Option<Entry> {
    let AttributeValue::UnitRef(offset) = entry.attr_value(attribute)? else { return None };
    unit.entry(offset).ok()
}

pub(crate) fn name(unit: Unit, entry: &Entry, depth: usize) -> Option<String> {
    entry.attr_value(gimli::DW_AT_name).and_then(|it| text(unit, it)).or_else(|| {
        let links = [gimli::DW_AT_abstract_origin, gimli::DW_AT_specification];
        let origin = links.into_iter().find_map(|link| follow(unit, entry, link));
        name(unit, &origin.filter(|_| depth < DEPTH_MAX)?, depth + 1)
    })
}

fn file(unit: Unit, entry: &Entry) -> Option<String> {
    let AttributeValue::FileIndex(index) = entry.attr_value(gimli::DW_AT_decl_file)? else {
        return None;
    };
    let header = unit.line_program.as_ref()?.header();
    let file = header.file(index)?;
    let folder = file.directory(header).and_then(|it| text(unit, it)).unwrap_or_default();
    Some(format!("{folder}/{}", text(unit, file.path_name())?))
}

/// An entry's type without qualifiers and typedefs, and its name or else the innermost typedef's.
pub(crate) fn type_of(unit: Unit, entry: &Entry) -> Option<(Entry, Option<String>)> {
    use gimli::{DW_TAG_atomic_type, DW_TAG_const_type, DW_TAG_typedef, DW_TAG_volatile_type};
    let (mut entry, mut named) = (entry.clone(), None);
    for _ in 0..DEPTH_MAX {
        entry = follow(unit, &entry, gimli::DW_AT_type)?;
        named = name(unit, &entry, 0).or(named);
        if ![DW_TAG_typedef, DW_TAG_const_type, DW_TAG_volatile_type, DW_TAG_atomic_type]
            .contains(&entry.tag())
        {
            return Some((entry, named));
        }
    }
    None
}

fn children(unit: Unit, parent: UnitOffset) -> Option<Vec<Entry>> {
    let mut tree = unit.entries_tree(Some(parent)).ok()?;
    let (mut nodes, mut found) = (tree.root().ok()?.children(), Vec::new());
    while let Some(node) = nodes.next().ok()? {
        found.push(node.entry().clone());
    }
    Some(found)
}

/// Lists the scalar members of a value of type `kind`, whose offset is `start` and name is `path`.
fn flatten(
    unit: Unit,
    kind: UnitOffset,
    (start, path): (u64, &str),
    depth: usize,
    members: &mut Vec<Member>,
) -> Option<()> {
    let entry =
        unit.entry(kind).ok().filter(|_| depth < DEPTH_MAX && members.len() < MEMBERS_MAX)?;
    let bytes = |entry: &Entry| number(entry, gimli::DW_AT_byte_size).unwrap_or(8);
    if entry.tag() == gimli::DW_TAG_array_type {
        let (element, ranges) = (type_of(unit, &entry)?.0, children(unit, kind)?);
        let length = |range: &Entry| {
            number(range, gimli::DW_AT_count)
                .or(number(range, gimli::DW_AT_upper_bound).map(|it| it.saturating_add(1)))
        };
        let length = ranges.iter().filter_map(length).fold(1, u64::saturating_mul);
        if bytes(&element) == 1 || length > 64 {
            members.push((start, length.saturating_mul(bytes(&element)), path.to_owned()));
            return Some(());
        }
        for index in 0..length {
            let place = start.wrapping_add(index.wrapping_mul(bytes(&element)));
            flatten(
                unit,
                element.offset(),
                (place, &format!("{path}[{index}]")),
                depth + 1,
                members,
            );
        }
    } else if is_struct(&entry) && (depth == 0 || !is_wrapper(unit, &entry)) {
        for member in children(unit, kind)? {
            let offset = number(&member, gimli::DW_AT_data_member_location);
            let in_union =
                entry.tag() == gimli::DW_TAG_union_type && member.tag() == gimli::DW_TAG_member;
            if let (Some(offset), Some((kind, _))) =
                (offset.or(in_union.then_some(0)), type_of(unit, &member))
            {
                let path =
                    name(unit, &member, 0).map_or(path.to_owned(), |it| format!("{path}.{it}"));
                flatten(
                    unit,
                    kind.offset(),
                    (start.wrapping_add(offset), &path),
                    depth + 1,
                    members,
                );
            }
        }
    } else {
        members.push((start, bytes(&entry), path.to_owned()));
    }
    Some(())
}

/// Whether it is an atomic, a lock or the like, whose inside tells the user nothing.
fn is_wrapper(unit: Unit, entry: &Entry) -> bool {
    file(unit, entry).is_none_or(|it| is_standard(&it))
}

/// The last identifier of a mangled name, apart from Rust's hash. Mangling puts the length of
/// each identifier before it.
pub(crate) fn plain_name(symbol: &str) -> &str {
    fn split(name: &str) -> Option<(&str, &str)> {
        (1..name.len()).find_map(|start| {
            let (before, word) = name.split_at_checked(start)?;
            Some((before.strip_suffix(&word.len().to_string())?, word))
        })
    }
    let name = symbol.split('.').next().filter(|it| it.starts_with("_Z") || it.starts_with("_R"));
    let last = name.and_then(|name| {
        name.strip_suffix('E').filter(|_| name.starts_with("_ZN")).map_or(split(name), split)
    });
    match last {
        Some((before, hash)) if hash.len() == 17 && hash.starts_with('h') => split(before),
        last => last,
    }
    .map_or(symbol, |it| it.1)
}

#[cfg(test)]
mod tests {
    use super::only_flushes;

    #[test]
    fn a_helper_that_only_flushes_is_known_by_its_name() {
        assert!(
            ["persist", "BARRIER", "flushAndFence", "pmem_clflushopt"]
                .into_iter()
                .all(only_flushes)
        );
        assert!(!["persistent_enqueue", "store", "drain_queue", ""].into_iter().any(only_flushes));
    }

    #[test]
    fn a_global_is_named_as_its_source_names_it() {
        let symbols =
            ["head", "_ZL4head", "_ZN2v25Queue4headE", "_ZN5queue4head17h0123456789abcdefE"];
        assert_eq!(symbols.map(super::plain_name), ["head"; 4]);
        assert_eq!(super::plain_name("_RNvNtCsjrHS3l9_3std9panicking4HOOK.0"), "HOOK");
    }
}
