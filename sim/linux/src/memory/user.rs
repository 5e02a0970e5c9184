//! The calling thread's memory, as system calls read and write it.

use super::PAGE;
use super::translation::{PageFault, Translation};
use crate::abi::number;
use crate::call::{Reply, Stop, fail};
use crate::kernel::Kernel;
use crashbed_x86::{Use, pieces};
use linux_raw_sys::errno::{EFAULT, ENAMETOOLONG};
use linux_raw_sys::general::PATH_MAX;

impl Kernel {
    /// Where some of the caller's bytes in one page lie: among the frames, or else on the device.
    fn locate(&mut self, address: u64, bytes: usize, how: Use) -> Reply<Result<usize, u64>> {
        match self.translate(self.thread().space, address, how) {
            Ok(Translation::Page(page)) => {
                if let Some(bad) = page.first_forbidden(&self.frames.bytes, address, bytes) {
                    return Err(Stop::Guarded(bad, how));
                }
                self.touched.push((page.place_of(address), bytes as u64, how));
                Ok(Ok(page.offset_of(address)))
            }
            Ok(Translation::Device(address)) => Ok(Err(address)),
            Err(PageFault::Refused(refusal)) => Err(Stop::Refused(refusal)),
            Err(_) => fail(EFAULT),
        }
    }

    /// Fills a buffer from the caller's memory.
    pub(crate) fn read_into(&mut self, address: u64, into: &mut [u8]) -> Reply<()> {
        for (address, piece) in pieces(address, into.len(), PAGE, usize::MAX) {
            let bytes = piece.len();
            match self.locate(address, bytes, Use::Read)? {
                Ok(start) => into[piece].copy_from_slice(&self.frames.bytes[start..][..bytes]),
                Err(address) => self.device.read(address, &mut into[piece])?,
            }
        }
        Ok(())
    }

    /// So many of the caller's bytes. A count that is too large fails before it takes much room.
    pub(crate) fn read(&mut self, address: u64, bytes: usize) -> Reply<Vec<u8>> {
        let mut all = Vec::new();
        for (address, piece) in pieces(address, bytes, PAGE, usize::MAX) {
            all.resize(piece.end, 0);
            self.read_into(address, &mut all[piece])?;
        }
        Ok(all)
    }

    /// The bytes of one of Linux's structs, for [`field!`](crate::abi::field).
    pub(crate) fn read_struct<T>(&mut self, address: u64) -> Reply<Vec<u8>> {
        self.read(address, size_of::<T>())
    }

    /// A number of up to 8 bytes.
    pub(crate) fn read_number(&mut self, address: u64, bytes: usize) -> Reply {
        let word = &mut [0; 8][..bytes];
        self.read_into(address, word)?;
        Ok(number(word))
    }

    /// A text without its final zero. It fails with `error` if it has `most` bytes or more.
    pub(crate) fn read_text(&mut self, address: u64, most: usize, error: u32) -> Reply<Vec<u8>> {
        let mut text = Vec::new();
        while text.len() < most {
            match self.read_number(address.wrapping_add(text.len() as u64), 1)? {
                0 => return Ok(text),
                letter => text.push(letter as u8),
            }
        }
        fail(error)
    }

    /// A path, which may be empty.
    pub(crate) fn read_path(&mut self, address: u64) -> Reply<Vec<u8>> {
        self.read_text(address, PATH_MAX as usize, ENAMETOOLONG)
    }

    /// Copies bytes into the caller's memory. If it fails, the earlier pages have been written.
    pub(crate) fn write(&mut self, address: u64, from: &[u8]) -> Reply<()> {
        for (address, piece) in pieces(address, from.len(), PAGE, usize::MAX) {
            let from = &from[piece];
            match self.locate(address, from.len(), Use::Write)? {
                Ok(start) => self.frames.bytes[start..][..from.len()].copy_from_slice(from),
                Err(address) => self.device.write(address, from),
            }
        }
        Ok(())
    }

    /// The same, unless the address is null.
    pub(crate) fn write_optional(&mut self, address: u64, from: &[u8]) -> Reply<()> {
        if address == 0 { Ok(()) } else { self.write(address, from) }
    }
}
