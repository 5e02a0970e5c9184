//! The code of an address space: whose each instruction is, and where it is in the source.

pub(crate) mod hooks;
mod module;
mod symbols;

pub(crate) use module::{Module, Modules, lock};

use crashbed_engine::execution::CodePlace;
use crashbed_linux::CodeMapping;
use crashbed_memory::Site;
use iced_x86::{Decoder, DecoderOptions, Instruction, Mnemonic, OpKind, Register};
use rustc_hash::FxHashMap;
use std::ops::Range;
use std::sync::Arc;

const RECENT_LINES: usize = 2_048;
const INSTRUCTION_BYTES_MAX: u64 = 15;

/// A module's code in an address space.
#[derive(Clone)]
pub(crate) struct Loaded {
    pub range: Range<u64>,
    /// What to add to the module's addresses.
    pub bias: u64,
    pub module: Arc<Module>,
}

/// How far past the bytes that it needs an instruction of glibc may read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Overreading {
    /// Not at all: it is not glibc's.
    Never,
    /// To the end of an aligned word.
    Words,
    /// It searches a string by vectors, and its operand is a plain pointer to bytes that it needs.
    AtPointer,
    /// It does that further on, where it may need no byte.
    Ahead,
}

/// What is known of the code at each address of the spaces that have the same code.
pub(crate) struct Atlas {
    pub loaded: Vec<Loaded>,
    lines: FxHashMap<u64, Option<Site>>,
    /// Those that were asked for last, by the low bits of their addresses.
    recent: Box<[(u64, Option<Site>); RECENT_LINES]>,
    overreading: FxHashMap<u64, Overreading>,
    /// The site of a step that no line of the user's has led to.
    library: Site,
}

impl Atlas {
    pub fn new(mappings: Vec<CodeMapping>, modules: &Modules) -> Self {
        let load = |it: CodeMapping| {
            let module = modules.of(&it.file);
            Some(Loaded { bias: module.bias(it.offset, it.range.start)?, range: it.range, module })
        };
        Self {
            loaded: mappings.into_iter().filter_map(load).collect(),
            lines: FxHashMap::default(),
            recent: Box::new([(0, None); RECENT_LINES]),
            overreading: FxHashMap::default(),
            library: Site::compiled("library", 0, ""),
        }
    }

    /// The module of an instruction, and its address there.
    pub fn module_at(&self, rip: u64) -> Option<(&Module, u64)> {
        let loaded = self.loaded.iter().find(|it| it.range.contains(&rip))?;
        Some((&loaded.module, rip.wrapping_sub(loaded.bias)))
    }

    /// The address of a symbol in the first module that defines it and that `is_wanted`.
    pub fn address_of(&self, name: &str, is_wanted: impl Fn(&Module) -> bool) -> Option<u64> {
        let mut wanted = self.loaded.iter().filter(|it| is_wanted(&it.module));
        wanted.find_map(|it| Some(it.bias.wrapping_add(it.module.symbols.address_of(name)?)))
    }

    /// Whether an address is in a shared library of glibc's.
    pub fn is_glibcs(&self, address: u64) -> bool {
        let holds = |it: &Loaded| {
            it.module.has_glibc
                && it.module.is_system
                && it.module.holds(address.wrapping_sub(it.bias))
        };
        self.loaded.iter().any(holds)
    }

    pub fn place(&self, rip: u64) -> CodePlace {
        self.module_at(rip).map_or_else(
            || CodePlace("memory".into(), rip),
            |(it, at)| CodePlace(it.name.clone(), at),
        )
    }

    /// The line of an instruction, if it is the user's.
    #[inline(always)]
    pub fn own(&mut self, rip: u64) -> Option<Site> {
        let (held, site) = self.recent[rip as usize % RECENT_LINES];
        if held == rip { site } else { self.look_up(rip) }
    }

    #[cold]
    fn look_up(&mut self, rip: u64) -> Option<Site> {
        let site = self.lines.get(&rip).copied().unwrap_or_else(|| {
            let site = self.module_at(rip).and_then(|(module, address)| module.site(address));
            self.lines.insert(rip, site);
            site
        });
        self.recent[rip as usize % RECENT_LINES] = (rip, site);
        site
    }

    /// The line that a step is shown at: its instruction's, or else that of the user's last jump.
    #[inline(always)]
    pub fn site(&mut self, rip: u64, landmark: u64) -> Site {
        self.own(rip).or_else(|| self.own(landmark)).unwrap_or(self.library)
    }

    /// Lays the [hooks] over some code that has been fetched.
    pub fn patch(&self, rip: u64, code: &mut [u8]) {
        let Some((module, start)) = self.module_at(rip) else { return };
        let end = start + code.len() as u64;
        for (&at, patch) in module.patches.range(start.saturating_sub(INSTRUCTION_BYTES_MAX)..end) {
            for (address, &byte) in (at..end).zip(patch).filter(|it| it.0 >= start) {
                code[(address - start) as usize] = byte;
            }
        }
    }

    /// The instructions in a range of one module, as its file has them.
    fn instructions(&self, range: Range<u64>) -> impl Iterator<Item = Instruction> {
        let code = self
            .module_at(range.start)
            .map(|(module, at)| module.code(at, range.end - range.start));
        Decoder::with_ip(64, code.unwrap_or_default(), range.start, DecoderOptions::NONE)
            .into_iter()
    }

    /// The instruction at an address of a module.
    pub fn instruction(&self, rip: u64) -> Option<Instruction> {
        self.instructions(rip..rip.saturating_add(INSTRUCTION_BYTES_MAX)).next()
    }

    /// The function that the user's jump or call at an address leads to, if it names one.
    pub fn callee(&self, landmark: u64) -> Option<String> {
        let (jump, (module, address)) = (self.instruction(landmark)?, self.module_at(landmark)?);
        let bias = landmark - address;
        let through = |it: &Instruction| {
            let slot = it.is_ip_rel_memory_operand().then(|| it.ip_rel_memory_address())?;
            module.symbols.function_of_slot(slot.wrapping_sub(bias))
        };
        let target = jump.near_branch_target();
        match jump.op0_kind() {
            OpKind::NearBranch64 if module.is_stub(target.wrapping_sub(bias)) => through(
                &self
                    .instructions(target..target + 16)
                    .find(|it| it.mnemonic() == Mnemonic::Jmp)?,
            ),
            OpKind::NearBranch64 => {
                let function = module.symbols.function_at(target.wrapping_sub(bias));
                function.filter(|it| module.symbols.function_at(address).as_ref() != Some(it))
            }
            _ => through(&jump),
        }
    }

    /// glibc's stripped string routines are known by the comparisons of vectors that they make.
    pub fn overreading(&mut self, rip: u64) -> Overreading {
        use Mnemonic::{Pcmpeqb, Pcmpeqd, Pcmpistri, Vpcmpeqb, Vpcmpeqd, Vpcmpistri};
        if let Some(&known) = self.overreading.get(&rip) {
            return known;
        }
        let found = self.module_at(rip).filter(|it| it.0.has_glibc).map_or(
            Overreading::Never,
            |(module, at)| {
                let function = module.glibc_function(at).unwrap_or(at..at + INSTRUCTION_BYTES_MAX);
                let mut all =
                    self.instructions(function.start + (rip - at)..function.end + (rip - at));
                let searches = all.any(|it| {
                    matches!(
                        it.mnemonic(),
                        Pcmpeqb | Pcmpeqd | Pcmpistri | Vpcmpeqb | Vpcmpeqd | Vpcmpistri
                    )
                });
                let is_plain = |it: Instruction| {
                    it.memory_displacement64() == 0 && it.memory_index() == Register::None
                };
                match searches {
                    true if self.instruction(rip).is_some_and(is_plain) => Overreading::AtPointer,
                    true => Overreading::Ahead,
                    false => Overreading::Words,
                }
            },
        );
        self.overreading.insert(rip, found);
        found
    }
}
