//! A file's symbols, and their names as the source has them.

use crate::source::{Elf, plain_name};
use object::{Object, ObjectSymbol, ObjectSymbolTable, RelocationTarget, SymbolKind};
use rustc_hash::FxHashMap;
use std::ops::Range;

#[derive(Default)]
pub(crate) struct Symbols {
    /// By address.
    functions: Vec<(Range<u64>, Box<str>)>,
    globals: Vec<(Range<u64>, Box<str>)>,
    addresses: FxHashMap<Box<str>, u64>,
    /// The symbol whose address the loader puts in each slot.
    slots: FxHashMap<u64, Box<str>>,
}

fn holder(list: &[(Range<u64>, Box<str>)], address: u64) -> Option<&(Range<u64>, Box<str>)> {
    list[..list.partition_point(|it| it.0.start <= address)]
        .last()
        .filter(|it| it.0.contains(&address))
}

impl Symbols {
    pub fn read(file: &Elf) -> Self {
        let mut symbols = Self::default();
        for symbol in file.symbols().chain(file.dynamic_symbols()).filter(|it| it.is_definition()) {
            let name = symbol.name().unwrap_or_default().split('@').next().unwrap_or_default();
            let range = symbol.address()..symbol.address().saturating_add(symbol.size());
            symbols.addresses.insert(name.into(), range.start);
            match symbol.kind() {
                _ if range.is_empty() => {}
                SymbolKind::Text => symbols.functions.push((range, name.into())),
                SymbolKind::Data => symbols.globals.push((range, name.into())),
                _ => {}
            }
        }
        // Of several names for one thing, the shortest is the one that people use.
        for list in [&mut symbols.functions, &mut symbols.globals] {
            list.sort_by(|a, b| (a.0.start, a.1.len(), &a.1).cmp(&(b.0.start, b.1.len(), &b.1)));
            list.dedup_by_key(|it| it.0.start);
        }
        let table = file.dynamic_symbol_table();
        for (slot, relocation) in file.dynamic_relocations().into_iter().flatten() {
            if let (RelocationTarget::Symbol(index), Some(table)) = (relocation.target(), &table)
                && let Ok(name) = table.symbol_by_index(index).and_then(|it| it.name())
            {
                symbols.slots.insert(slot, name.into());
            }
        }
        symbols
    }

    pub fn address_of(&self, name: &str) -> Option<u64> {
        self.addresses.get(name).copied()
    }

    /// The start and the symbol of each function.
    pub fn functions(&self) -> impl Iterator<Item = (u64, &str)> {
        self.functions.iter().map(|it| (it.0.start, &*it.1))
    }

    /// The symbol of the function that holds an address, as the file has it.
    pub fn symbol_at(&self, address: u64) -> Option<&str> {
        holder(&self.functions, address).map(|it| &*it.1)
    }

    /// The addresses of that function.
    pub fn extent_at(&self, address: u64) -> Option<Range<u64>> {
        holder(&self.functions, address).map(|it| it.0.clone())
    }

    pub fn function_at(&self, address: u64) -> Option<String> {
        self.symbol_at(address).map(demangled)
    }

    /// The function that is called through a slot.
    pub fn function_of_slot(&self, slot: u64) -> Option<String> {
        self.slots.get(&slot).map(|it| demangled(it))
    }

    /// The global that holds an address, and how far into it that is.
    pub fn global_at(&self, address: u64) -> Option<(&str, u64)> {
        holder(&self.globals, address).map(|(range, name)| {
            (plain_name(name).split('.').next().unwrap_or(name), address - range.start)
        })
    }
}

/// A function's name, without its parameters and the arguments of its templates.
fn demangled(symbol: &str) -> String {
    let of_cpp = || {
        let options = cpp_demangle::DemangleOptions::new().no_params().no_return_type();
        cpp_demangle::Symbol::new(symbol).ok()?.demangle_with_options(&options).ok()
    };
    let of_rust = rustc_demangle::try_demangle(symbol).ok().map(|it| format!("{it:#}"));
    let is_rust = symbol.starts_with("_R") || symbol.contains("17h");
    let name = if is_rust { of_rust } else { symbol.starts_with("_Z").then(of_cpp).flatten() };
    let name = name.unwrap_or_else(|| symbol.split('.').next().unwrap_or_default().into());
    if name.starts_with('<') || name.contains("operator") {
        return name;
    }
    let mut depth = 0;
    let is_outside = |&letter: &char| {
        depth += i32::from(letter == '<') - i32::from(letter == '>');
        depth == 0 && letter != '>'
    };
    name.chars().filter(is_outside).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_function_is_named_without_its_types() {
        let symbols = [
            "lock.part.0",
            "_ZNSt13__atomic_baseIiEppEv",
            "_ZNSt6vectorIiSaIiEE5clearEv",
            "_ZN5queue4push17h0123456789abcdefE",
        ];
        let names = symbols.map(super::demangled);
        assert_eq!(
            names,
            ["lock", "std::__atomic_base<int>::operator++", "std::vector::clear", "queue::push"]
        );
    }
}
