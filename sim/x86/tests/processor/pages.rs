//! A page table for the few pages of a test.

use crashbed_x86::{Fault, Memory, PAGE_BYTES, Target, Use, pieces};
use std::ops::Range;
use std::sync::Arc;

const PAGE: usize = PAGE_BYTES as usize;

/// Where the contents of a mapping come from.
pub enum Backing {
    /// Frames, which start as the bytes from this offset on, and then as zeros.
    Private(Arc<[u8]>, usize),
    Bus,
}

impl Backing {
    pub fn zeros() -> Self {
        Self::Private(Arc::default(), 0)
    }
}

/// A page gets its frame, and enters the translation cache, only when it is touched.
#[derive(Default)]
pub struct PageTable {
    /// Each allows one use besides reading.
    mappings: Vec<(Range<u64>, Use, Backing)>,
    /// The address of the page in each frame.
    framed: Vec<u64>,
}

impl PageTable {
    /// Maps whole pages, which may be read, and used as `allowed` says.
    pub fn map(&mut self, range: Range<u64>, allowed: Use, backing: Backing) {
        self.mappings.push((range, allowed, backing));
    }

    pub fn translate(
        &mut self,
        memory: &mut Memory,
        address: u64,
        how: Use,
    ) -> Result<Target, Fault> {
        let found = self.mappings.iter().find(|it| it.0.contains(&address));
        let (range, allowed, backing) =
            found.filter(|it| how == Use::Read || how == it.1).ok_or(Fault::Page(address, how))?;
        let Backing::Private(bytes, offset) = backing else {
            // So both ways to the bus are tested: the first access asks, and later ones do not.
            if *allowed == Use::Write {
                memory.window = range.clone();
            }
            return Ok(Target::Bus);
        };
        let page = address / PAGE_BYTES * PAGE_BYTES;
        let nth = self.framed.iter().position(|&it| it == page).unwrap_or_else(|| {
            let rest = bytes.get(offset + (page - range.start) as usize..).unwrap_or_default();
            memory.frames.extend(&rest[..rest.len().min(PAGE)]);
            self.framed.push(page);
            memory.frames.resize(self.framed.len() * PAGE, 0);
            self.framed.len() - 1
        });
        memory.cache(address, (nth * PAGE) as u32, how);
        Ok(Target::Frame(nth * PAGE + address as usize % PAGE))
    }

    /// Copies bytes out of frames, up to the first page that has none.
    pub fn read(
        &mut self,
        memory: &mut Memory,
        address: u64,
        into: &mut [u8],
        how: Use,
    ) -> Result<(), Fault> {
        pieces(address, into.len(), PAGE_BYTES, PAGE).try_for_each(|(address, piece)| {
            let (start, bytes) = (self.place(memory, address, how)?, piece.len());
            into[piece].copy_from_slice(&memory.frames[start..][..bytes]);
            Ok(())
        })
    }

    pub fn write(&mut self, memory: &mut Memory, address: u64, from: &[u8]) {
        for (address, piece) in pieces(address, from.len(), PAGE_BYTES, PAGE) {
            let start = self.place(memory, address, Use::Write).unwrap();
            memory.frames[start..][..piece.len()].copy_from_slice(&from[piece]);
        }
    }

    fn place(&mut self, memory: &mut Memory, address: u64, how: Use) -> Result<usize, Fault> {
        match self.translate(memory, address, how)? {
            Target::Frame(start) => Ok(start),
            Target::Bus => Err(Fault::Page(address, how)),
        }
    }
}
