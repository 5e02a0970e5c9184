//! What an identifier means, according to the target's debugging information and the `#define`s.

use super::implicit::ImplicitCalls;
use super::tokens::{Tokens, is_among, is_identifier, is_literal};
use super::{Refusal, read_source};
use crate::source::{self, Elf, Entry, Unit};
use object::{Object, ObjectSymbol};
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

const TYPE_KEYWORDS: &str = "void bool _Bool char short int long float double signed unsigned \
    __int128 const volatile struct union enum typename _Atomic size_t uintptr_t intptr_t \
    int8_t int16_t int32_t int64_t uint8_t uint16_t uint32_t uint64_t";

const CONSTANTS: &str = "NULL nullptr true false this INT_MAX INT_MIN UINT_MAX LONG_MAX LONG_MIN \
    ULONG_MAX SIZE_MAX INT32_MAX INT64_MAX INT64_MIN UINT32_MAX UINT64_MAX";

/// One thing that an identifier is declared as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Meaning {
    Type,
    Function,
    Constant,
    /// A variable or member that is none of the following.
    Object,
    Array,
    BitField,
    /// A `std::atomic`.
    Atomic,
}

impl Meaning {
    fn is_object(self) -> bool {
        !matches!(self, Self::Type | Self::Function | Self::Constant)
    }
}

/// A function in C or C++. Functions of the same name and language share one.
#[derive(Default)]
pub(super) struct Function {
    pub is_cpp: bool,
    /// Whether it has a body in this language. A C++ driver also declares functions of C.
    is_defined: bool,
    pub returns_reference: bool,
    /// Its parameters and automatic variables, apart from references.
    pub locals: BTreeSet<String>,
    /// Its static variables and references, which may be shared memory.
    pub aliases: BTreeSet<String>,
}

/// The identifiers of a target. Scopes are not told apart, so one may have several meanings.
#[derive(Default)]
pub(super) struct Declarations {
    pub meanings: BTreeMap<String, BTreeSet<Meaning>>,
    /// The functions of C, and those of C++.
    functions: [BTreeMap<String, Function>; 2],
    pub implicit_calls: ImplicitCalls,
}

impl Declarations {
    pub fn read(file: &Elf) -> Result<Self, String> {
        let mut found = Self::read_names(file).map_err(source::damaged)?;
        if !found.functions[1].is_empty() {
            found.implicit_calls = ImplicitCalls::read(file)?;
        }
        Ok(found)
    }

    fn read_names(file: &Elf) -> gimli::Result<Self> {
        let (dwarf, mut found) = (source::dwarf(file)?, Self::default());
        let mut headers = dwarf.units();
        while let Some(header) = headers.next()? {
            found.read_unit(dwarf.unit(header)?.unit_ref(&dwarf))?;
        }
        // The runtime, which defines `malloc` and the like, has no debugging information.
        let functions = file.symbols().filter(|it| it.kind() == object::SymbolKind::Text);
        for name in functions.filter_map(|it| it.name().ok()) {
            found.meanings.entry(name.into()).or_default().insert(Meaning::Function);
        }
        Ok(found)
    }

    /// The function of this name in a source file.
    pub fn function(&self, name: &str, path: &Path) -> Result<&Function, Refusal> {
        let found = self.functions.each_ref().map(|it| it.get(name).filter(|it| it.is_defined));
        match (found, path.extension().and_then(|it| it.to_str())) {
            ([None, None], _) => Err("its function is not in the debugging information".into()),
            ([Some(only), None] | [None, Some(only)], _) => Ok(only),
            ([Some(c), _], Some("c")) => Ok(c),
            ([_, Some(cpp)], Some("cc" | "cpp" | "cxx" | "hpp")) => Ok(cpp),
            _ => Err("its function is compiled both as C and as C++".into()),
        }
    }

    fn read_unit(&mut self, unit: Unit) -> gimli::Result<()> {
        let (mut entries, mut is_cpp) = (unit.entries(), false);
        // The functions that enclose the entry, each with its depth in the tree.
        let mut enclosing = Vec::<(isize, String)>::new();
        while let Some(entry) = entries.next_dfs()? {
            if let Some(gimli::AttributeValue::Language(it)) =
                entry.attr_value(gimli::DW_AT_language)
            {
                is_cpp = it.static_string().is_some_and(|name| name.contains("C_plus_plus"));
            }
            enclosing.retain(|it| it.0 < entry.depth());
            let Some(name) = source::name(unit, entry, 0) else { continue };
            let name = name.split('<').next().unwrap_or_default().to_owned();
            let Some(meaning) = meaning(unit, entry, is_cpp) else { continue };
            self.meanings.entry(name.clone()).or_default().insert(meaning);
            if meaning == Meaning::Function {
                let function = self.functions[usize::from(is_cpp)].entry(name.clone()).or_default();
                function.is_cpp = is_cpp;
                function.is_defined |= !entry.has_attr(gimli::DW_AT_declaration);
                function.returns_reference |= is_reference(unit, entry);
                enclosing.push((entry.depth(), name));
            } else if let Some((_, function)) = enclosing.last()
                && [gimli::DW_TAG_variable, gimli::DW_TAG_formal_parameter].contains(&entry.tag())
            {
                let function =
                    self.functions[usize::from(is_cpp)].entry(function.clone()).or_default();
                match is_alias(unit, entry) {
                    true => function.aliases.insert(name),
                    false => function.locals.insert(name),
                };
            }
        }
        Ok(())
    }
}

fn meaning(unit: Unit, entry: &Entry, is_cpp: bool) -> Option<Meaning> {
    Some(match entry.tag() {
        gimli::DW_TAG_subprogram => Meaning::Function,
        gimli::DW_TAG_typedef | gimli::DW_TAG_template_type_parameter => Meaning::Type,
        gimli::DW_TAG_enumeration_type if is_cpp => Meaning::Type,
        _ if is_cpp && source::is_struct(entry) => Meaning::Type,
        gimli::DW_TAG_enumerator | gimli::DW_TAG_template_value_parameter => Meaning::Constant,
        gimli::DW_TAG_variable | gimli::DW_TAG_member | gimli::DW_TAG_formal_parameter => {
            match source::type_of(unit, entry) {
                _ if entry.has_attr(gimli::DW_AT_bit_size) => Meaning::BitField,
                _ if entry.has_attr(gimli::DW_AT_const_value) => Meaning::Constant,
                Some((kind, _)) if kind.tag() == gimli::DW_TAG_array_type => Meaning::Array,
                Some((_, Some(name))) if name.starts_with("atomic<") => Meaning::Atomic,
                // An inlined copy has no type of its own. The original gives the meaning.
                None if entry.has_attr(gimli::DW_AT_abstract_origin) => return None,
                _ => Meaning::Object,
            }
        }
        _ => return None,
    })
}

/// Whether a variable is a reference, or a function returns one.
fn is_reference(unit: Unit, entry: &Entry) -> bool {
    let references = [gimli::DW_TAG_reference_type, gimli::DW_TAG_rvalue_reference_type];
    source::type_of(unit, entry).is_some_and(|it| references.contains(&it.0.tag()))
}

/// Whether a variable that is declared in a function is a reference, or is static or external.
fn is_alias(unit: Unit, entry: &Entry) -> bool {
    let location = entry.attr(gimli::DW_AT_location).and_then(|it| it.exprloc_value());
    let operation = location.and_then(|mut it| gimli::Reader::read_u8(&mut it.0).ok());
    is_reference(unit, entry)
        || entry.has_attr(gimli::DW_AT_external)
        || operation.is_some_and(|it| it == gimli::DW_OP_addr.0 || it == gimli::DW_OP_addrx.0)
}

/// The definitions of the macros in a file and in the headers that it includes with quotes.
#[derive(Default)]
pub(super) struct Macros(BTreeMap<String, Vec<Vec<String>>>);

impl Macros {
    pub fn read(path: &Path, tokens: &Tokens) -> Self {
        let mut macros = Self::default();
        macros.add(path, tokens, &mut BTreeSet::new());
        macros
    }

    fn add(&mut self, path: &Path, tokens: &Tokens, visited: &mut BTreeSet<PathBuf>) {
        for directive in &tokens.directives {
            match directive.words[..] {
                ["define", name, ref body @ ..] => {
                    let body = body.iter().map(|&it| it.to_owned()).collect();
                    self.0.entry(name.into()).or_default().push(body);
                }
                ["include", name] => {
                    if let Ok(header) = path.with_file_name(name.trim_matches('"')).canonicalize()
                        && visited.insert(header.clone())
                        && let Ok(text) = read_source(&header)
                    {
                        self.add(&header, &Tokens::new(&text), visited);
                    }
                }
                _ => {}
            }
        }
    }

    pub fn defines(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// Whether every definition is arithmetic on literals, or on other such macros.
    fn is_constant(&self, name: &str, depth: usize) -> bool {
        const DEPTH_MAX: usize = 4;
        let is_constant = |word: &String| match is_identifier(word) {
            true => depth < DEPTH_MAX && self.is_constant(word, depth + 1),
            false => is_literal(word) || is_among(word, "( ) + - * / % << >> & | ^ ~"),
        };
        let has_literal =
            |body: &[String]| body.iter().any(|it| is_literal(it) || self.defines(it));
        let is_value = |body: &Vec<String>| has_literal(body) && body.iter().all(is_constant);
        self.0.get(name).is_some_and(|bodies| bodies.iter().all(is_value))
    }
}

/// The identifiers that one function sees.
#[derive(Clone, Copy)]
pub(super) struct Scope<'a> {
    pub declarations: &'a Declarations,
    pub macros: &'a Macros,
    pub function: &'a Function,
}

impl Scope<'_> {
    fn meanings(&self, name: &str) -> impl Iterator<Item = Meaning> {
        self.declarations.meanings.get(name).into_iter().flatten().copied()
    }

    pub fn may_be(&self, name: &str, meaning: Meaning) -> bool {
        self.meanings(name).any(|it| it == meaning)
    }

    /// Whether there are objects of this name, and all of them are of this kind.
    pub fn is_always(&self, name: &str, meaning: Meaning) -> bool {
        self.may_be(name, meaning) && self.meanings(name).all(|it| it == meaning || !it.is_object())
    }

    pub fn is_object(&self, name: &str) -> bool {
        self.meanings(name).any(Meaning::is_object)
    }

    /// Whether it is a variable that no other process can reach.
    pub fn is_local(&self, name: &str) -> bool {
        self.function.locals.contains(name) && !self.function.aliases.contains(name)
    }

    pub fn is_type(&self, name: &str) -> bool {
        is_among(name, TYPE_KEYWORDS) || self.may_be(name, Meaning::Type) && !self.is_object(name)
    }

    pub fn is_constant(&self, name: &str) -> bool {
        is_among(name, CONSTANTS)
            || name.starts_with("memory_order_")
            || name.starts_with("__ATOMIC_")
            || self.macros.is_constant(name, 0)
            || self.may_be(name, Meaning::Constant) && !self.is_object(name)
    }

    /// Refuses a macro that is not a constant, since it can hide accesses and side effects.
    pub fn refuse_macro(&self, name: &str) -> Result<(), Refusal> {
        match self.macros.defines(name) && !self.is_constant(name) {
            true => Err(format!("`{name}` is a macro")),
            false => Ok(()),
        }
    }
}
