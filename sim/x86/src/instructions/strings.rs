//! String instructions, repeated or not.
//!
//! Each round of a repeated one leaves the registers as the next round needs them, so the
//! instruction can start again after any round. A long one jumps to itself now and then, which
//! counts against [`Cpu::jumps_left`](crate::Cpu::jumps_left). When it does so depends only on the
//! registers and the mappings, and not on whether it was suspended.

use crate::bus::Target;
use crate::dispatch::Handlers;
use crate::exec::{Exec, Flow};
use crate::flags::Flags;
use crate::memory::PAGE_BYTES;
use crate::op::Op;
use crate::registers::Gpr::{self, Rax, Rcx, Rdi, Rsi};
use crate::stop::{Step, Use};
use iced_x86::{Instruction, Mnemonic::*};

/// The most rounds between two jumps, unless they are done in bulk.
const ROUNDS_MAX: u64 = 64;

// The prefixes, as values of `Op::detail`.
const ONCE: u8 = 0;
const WHILE_EQUAL: u8 = 1;
const WHILE_UNEQUAL: u8 = 2;

pub(super) fn select(instruction: &Instruction, op: &mut Op) -> Option<Handlers> {
    // `movsd` and `cmpsd` are also the names of vector instructions.
    if !instruction.is_string_instruction() {
        return None;
    }
    op.detail = match (instruction.has_repe_prefix(), instruction.has_repne_prefix()) {
        (true, _) => WHILE_EQUAL,
        (_, true) => WHILE_UNEQUAL,
        _ => ONCE,
    };
    Some(Handlers::general(match instruction.mnemonic() {
        Movsb | Movsw | Movsd | Movsq => |x| repeat(x, copy, copy_in_bulk),
        Stosb | Stosw | Stosd | Stosq => |x| repeat(x, fill, fill_in_bulk),
        Lodsb | Lodsw | Lodsd | Lodsq => |x| repeat(x, load, |_| None),
        Cmpsb | Cmpsw | Cmpsd | Cmpsq => |x| repeat(x, compare, |_| None),
        Scasb | Scasw | Scasd | Scasq => |x| repeat(x, search, |_| None),
        _ => return None,
    }))
}

/// One round. A comparison gives its flags.
type Round = fn(&mut Exec) -> Step<Option<Flags>>;

/// Does the rounds up to the end of a page if it can do them at once, and says how many they were.
type Bulk = fn(&mut Exec) -> Option<u64>;

/// Only the last round sets the flags, so a fault finds them as they were, as on Intel's
/// processors.
fn repeat(x: &mut Exec, round: Round, bulk: Bulk) -> Step {
    if x.op.detail == ONCE {
        x.flags = round(x)?.unwrap_or(x.flags);
        return Ok(());
    }
    while x.get(Rcx, 8) > 0 {
        let in_bulk = bulk(x);
        let flags = if in_bulk.is_some() { None } else { round(x)? };
        let left = x.get(Rcx, 8) - in_bulk.unwrap_or(1);
        x.set(Rcx, 8, left);
        x.cpu.retire();
        if left == 0 || flags.is_some_and(|it| it.zero() != (x.op.detail == WHILE_EQUAL)) {
            x.flags = flags.unwrap_or(x.flags);
            break;
        }
        if in_bulk.is_some() || left.is_multiple_of(ROUNDS_MAX) {
            x.flow = Flow::To(x.op.address);
            break;
        }
    }
    Ok(())
}

/// Only the source can have another segment.
fn source(x: &Exec) -> u64 {
    x.in_segment(x.get(Rsi, 8))
}

fn target(x: &Exec) -> u64 {
    x.get(Rdi, 8)
}

/// Moves some pointers past so many elements.
fn advance(x: &mut Exec, pointers: &[Gpr], elements: u64) {
    let bytes = elements * u64::from(x.bytes(0));
    let step = if x.cpu.registers.direction { bytes.wrapping_neg() } else { bytes };
    for &pointer in pointers {
        x.set(pointer, 8, x.get(pointer, 8).wrapping_add(step));
    }
}

fn copy(x: &mut Exec) -> Step<Option<Flags>> {
    let element = x.load(source(x), x.bytes(0))?;
    x.store(target(x), x.bytes(0), element)?;
    advance(x, &[Rsi, Rdi], 1);
    Ok(None)
}

fn fill(x: &mut Exec) -> Step<Option<Flags>> {
    x.store(target(x), x.bytes(0), x.get(Rax, 8))?;
    advance(x, &[Rdi], 1);
    Ok(None)
}

fn load(x: &mut Exec) -> Step<Option<Flags>> {
    let element = x.load(source(x), x.bytes(0))?;
    x.set(Rax, x.bytes(0), element);
    advance(x, &[Rsi], 1);
    Ok(None)
}

fn compare(x: &mut Exec) -> Step<Option<Flags>> {
    let bytes = x.bytes(0);
    let (left, right) = (x.load(source(x), bytes)?, x.load(target(x), bytes)?);
    advance(x, &[Rsi, Rdi], 1);
    Ok(Some(Flags::of_difference(left, right, false, bytes)))
}

fn search(x: &mut Exec) -> Step<Option<Flags>> {
    let element = x.load(target(x), x.bytes(0))?;
    advance(x, &[Rdi], 1);
    Ok(Some(Flags::of_difference(x.get(Rax, 8), element, false, x.bytes(0))))
}

/// How many of the remaining elements from an address on lie wholly in its page.
fn elements_in_page(x: &Exec, address: u64) -> u64 {
    let (offset, bytes) = (address % PAGE_BYTES, u64::from(x.bytes(0)));
    let room = match x.cpu.registers.direction {
        true if offset + bytes <= PAGE_BYTES => offset + bytes,
        true => 0,
        false => PAGE_BYTES - offset,
    };
    (room / bytes).min(x.get(Rcx, 8))
}

/// The bytes of some elements in one page, if there are any and they are in a frame and allow a
/// use.
fn span<'a>(x: &'a mut Exec, first: u64, elements: u64, how: Use) -> Option<&'a mut [u8]> {
    let (others, bytes) = (elements.checked_sub(1)?, u64::from(x.bytes(0)));
    let lowest = if x.cpu.registers.direction { first - others * bytes } else { first };
    let bytes = (elements * bytes) as usize;
    if x.cpu.is_amid_instruction() {
        return None;
    }
    match x.cpu.translate(x.bus, (lowest, bytes), how, false).ok()? {
        Target::Frame(start) => Some(x.cpu.memory.frame(start, bytes)),
        Target::Bus => None,
    }
}

fn copy_in_bulk(x: &mut Exec) -> Option<u64> {
    let (from, to) = (source(x), target(x));
    let elements = elements_in_page(x, from).min(elements_in_page(x, to));
    let lead =
        if x.cpu.registers.direction { from.wrapping_sub(to) } else { to.wrapping_sub(from) };
    // A target just ahead of the source makes later rounds read what earlier ones wrote.
    if lead < elements * u64::from(x.bytes(0)) {
        return None;
    }
    // Both are checked first, so that a copy to the bus does not fill the buffer in every round.
    span(x, from, elements, Use::Read)?;
    let bytes = span(x, to, elements, Use::Write)?.len();
    let buffer = &mut [0; PAGE_BYTES as usize][..bytes];
    buffer.copy_from_slice(span(x, from, elements, Use::Read)?);
    span(x, to, elements, Use::Write)?.copy_from_slice(buffer);
    advance(x, &[Rsi, Rdi], elements);
    Some(elements)
}

fn fill_in_bulk(x: &mut Exec) -> Option<u64> {
    let (to, element) = (target(x), &x.get(Rax, 8).to_le_bytes()[..x.bytes(0).into()]);
    let elements = elements_in_page(x, to);
    let bytes = span(x, to, elements, Use::Write)?;
    if element.iter().all(|&byte| byte == element[0]) {
        bytes.fill(element[0]);
    } else {
        bytes.chunks_exact_mut(element.len()).for_each(|place| place.copy_from_slice(element));
    }
    advance(x, &[Rdi], elements);
    Some(elements)
}
