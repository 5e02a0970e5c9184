//! Saves and restores the state of the x87 and vector units.
//!
//! As on recent Intel processors, the x87 code and data selectors are saved as zeros.

use crate::cpu::number;
use crate::dispatch::Handlers;
use crate::exec::Exec;
use crate::op::Op;
use crate::registers::Gpr::Rax;
use crate::registers::{Registers, X87};
use crate::stop::{Fault, Step, Use};
use iced_x86::{Code, Instruction};
use std::ops::Range;

/// The bits of MXCSR that are not reserved.
const MXCSR_MASK: u32 = 0xffff;

// The components of the state, as bits of XCR0.
const X87_STATE: u64 = 1;
const SSE_STATE: u64 = 1 << 1;
const AVX_STATE: u64 = 1 << 2;
const ALL_STATE: u64 = X87_STATE | SSE_STATE | AVX_STATE;

// The layout of the area of `xsave`, whose start is the area of `fxsave`.
const X87_ENVIRONMENT: Range<usize> = 0..24;
const MXCSR_AND_MASK: Range<usize> = 24..32;
const X87_DATA: Range<usize> = 32..160;
const LOW_HALVES: Range<usize> = 160..416;
const HEADER: Range<usize> = 512..576;
const HIGH_HALVES: Range<usize> = 576..832;

type Area = [u8; HIGH_HALVES.end];

/// The parts of the area, each with the components that include it.
const PARTS: [(Range<usize>, u64); 5] = [
    (X87_ENVIRONMENT, X87_STATE),
    (MXCSR_AND_MASK, SSE_STATE | AVX_STATE),
    (X87_DATA, X87_STATE),
    (LOW_HALVES, SSE_STATE),
    (HIGH_HALVES, AVX_STATE),
];

/// The environment of `fnstenv` has so many fields, of two or four bytes.
const FIELDS: usize = 7;
const REGISTER_BYTES: usize = 10;
const STACK_BYTES: usize = 8 * REGISTER_BYTES;
const OPCODE_MASK: u16 = 0x7ff;
const EMPTY_TAG: u16 = 3;

impl Registers {
    /// The size of the area of `xsave`.
    pub const AREA_BYTES: usize = HIGH_HALVES.end;

    /// The x87 and vector units, as `xsave64` stores them.
    pub fn area(&self) -> [u8; Self::AREA_BYTES] {
        let mut area = area_of(self, 8);
        put(&mut area[HEADER][..8], ALL_STATE);
        area
    }

    /// Takes both units from such an area. Reserved bits of MXCSR are dropped.
    pub fn set_area(&mut self, area: &[u8; Self::AREA_BYTES]) {
        self.mxcsr = number(&area[MXCSR_AND_MASK][..4]) as u32 & MXCSR_MASK;
        load(self, area, ALL_STATE, 8);
    }
}

pub(super) fn select(instruction: &Instruction, op: &mut Op) -> Option<Handlers> {
    use iced_x86::Mnemonic::*;
    // The detail is the size of the x87 pointers in memory.
    let (general, pointer_bytes): (fn(&mut Exec) -> Step, u8) = match instruction.mnemonic() {
        Ldmxcsr | Vldmxcsr => (load_mxcsr, 0),
        Stmxcsr | Vstmxcsr => (|x| x.write(0, x.cpu.registers.mxcsr.into()), 0),
        Fxsave => (save_legacy, 4),
        Fxsave64 => (save_legacy, 8),
        Fxrstor => (restore_legacy, 4),
        Fxrstor64 => (restore_legacy, 8),
        Xsave => (save_extended, 4),
        Xsave64 => (save_extended, 8),
        Xrstor => (restore_extended, 4),
        Xrstor64 => (restore_extended, 8),
        Emms => (empty_stack, 0),
        _ => match op.code {
            Code::Fnstenv_m14byte => (save_x87::<0>, 2),
            Code::Fnstenv_m28byte => (save_x87::<0>, 4),
            Code::Fnsave_m94byte => (save_x87::<STACK_BYTES>, 2),
            Code::Fnsave_m108byte => (save_x87::<STACK_BYTES>, 4),
            Code::Fldenv_m14byte => (restore_x87::<0>, 2),
            Code::Fldenv_m28byte => (restore_x87::<0>, 4),
            Code::Frstor_m94byte => (restore_x87::<STACK_BYTES>, 2),
            Code::Frstor_m108byte => (restore_x87::<STACK_BYTES>, 4),
            _ => return None,
        },
    };
    op.detail = pointer_bytes;
    Some(Handlers::general(general))
}

fn load_mxcsr(x: &mut Exec) -> Step {
    let value = x.read(0)?;
    set_mxcsr(x, value as u32)
}

fn set_mxcsr(x: &mut Exec, value: u32) -> Step {
    if value & !MXCSR_MASK != 0 {
        return x.fault(Fault::Protection);
    }
    x.cpu.registers.mxcsr = value;
    Ok(())
}

fn empty_stack(x: &mut Exec) -> Step {
    x.wait()?;
    let x87 = &mut x.cpu.registers.x87;
    x87.occupied = 0;
    x87.rotate(8 - x87.physical(0));
    Ok(())
}

fn save_legacy(x: &mut Exec) -> Step {
    let address = x.aligned_address(16)?;
    x.check(address, HEADER.start, Use::Write)?;
    x.store_bytes(address, &area_of(&x.cpu.registers, x.op.detail.into())[..LOW_HALVES.end])
}

fn restore_legacy(x: &mut Exec) -> Step {
    let (address, mut area) = (x.aligned_address(16)?, [0; _]);
    x.load_bytes(address, &mut area[..HEADER.start])?;
    restore(x, &area, X87_STATE | SSE_STATE)
}

/// The parts of the area that belong to any of these components.
fn parts(components: u64) -> impl Iterator<Item = Range<usize>> {
    PARTS.into_iter().filter(move |it| it.1 & components != 0).map(|it| it.0)
}

/// It marks each component that it saves as in use, which a processor may always do.
fn save_extended(x: &mut Exec) -> Step {
    let (address, requested) = (x.aligned_address(64)?, x.get(Rax, 4) & ALL_STATE);
    let at = |offset| address.wrapping_add(offset as u64);
    for part in parts(requested).chain([HEADER]) {
        x.check(at(part.start), part.len(), Use::Write)?;
    }
    let (in_use, area) =
        (x.load(at(HEADER.start), 8)?, area_of(&x.cpu.registers, x.op.detail.into()));
    for part in parts(requested) {
        x.store_bytes(at(part.start), &area[part])?;
    }
    x.store_bytes(at(HEADER.start), &(in_use | requested).to_le_bytes())
}

fn restore_extended(x: &mut Exec) -> Step {
    const IS_COMPACTED: u128 = 1 << 63;
    let (address, requested) = (x.aligned_address(64)?, x.get(Rax, 4) & ALL_STATE);
    let at = |offset| address.wrapping_add(offset as u64);
    let mut header = [0; HEADER.end - HEADER.start];
    x.load_bytes(at(HEADER.start), &mut header)?;
    let (in_use, reserved) = (number(&header[..8]) as u64, number(&header[8..24]));
    if reserved & IS_COMPACTED != 0 {
        return x.fault(Fault::Unsupported(x.op.code.mnemonic()));
    }
    if in_use & !ALL_STATE != 0 || reserved != 0 {
        return x.fault(Fault::Protection);
    }
    let mut area = [0; _];
    for part in parts(requested) {
        x.load_bytes(at(part.start), &mut area[part])?;
    }
    // A component that is not in use gets its initial state, but MXCSR is loaded all the same.
    for part in parts(!in_use).filter(|part| *part != MXCSR_AND_MASK) {
        area[part].fill(0);
    }
    if in_use & X87_STATE == 0 {
        put(&mut area[0..2], X87::default().control());
    }
    restore(x, &area, requested)
}

/// Fills a field with the low bytes of a number.
fn put(field: &mut [u8], value: impl Into<u128>) {
    field.copy_from_slice(&value.into().to_le_bytes()[..field.len()]);
}

/// The whole state, as `xsave` lays it out.
fn area_of(registers: &Registers, pointer_bytes: usize) -> Area {
    let (x87, mut area) = (&registers.x87, [0; _]);
    put(&mut area[0..2], x87.control());
    put(&mut area[2..4], x87.status());
    put(&mut area[4..6], x87.occupied);
    put(&mut area[6..8], x87.last_opcode);
    put(&mut area[8..][..pointer_bytes], x87.last_instruction);
    put(&mut area[16..][..pointer_bytes], x87.last_operand);
    put(&mut area[MXCSR_AND_MASK][..4], registers.mxcsr);
    put(&mut area[MXCSR_AND_MASK][4..], MXCSR_MASK);
    for (nth, slot) in area[X87_DATA].chunks_mut(16).enumerate() {
        put(slot, x87.bits(nth));
    }
    for (nth, vector) in registers.vectors.iter().enumerate() {
        area[LOW_HALVES][16 * nth..][..16].copy_from_slice(&vector.0[..16]);
        area[HIGH_HALVES][16 * nth..][..16].copy_from_slice(&vector.0[16..]);
    }
    area
}

/// Takes some components from an area.
fn restore(x: &mut Exec, area: &Area, components: u64) -> Step {
    if components & (SSE_STATE | AVX_STATE) != 0 {
        set_mxcsr(x, number(&area[MXCSR_AND_MASK][..4]) as u32)?;
    }
    load(&mut x.cpu.registers, area, components, x.op.detail.into());
    Ok(())
}

/// The same, apart from MXCSR.
fn load(registers: &mut Registers, area: &Area, components: u64, pointer_bytes: usize) {
    if components & X87_STATE != 0 {
        let x87 = &mut registers.x87;
        x87.set_control(number(&area[0..2]) as u16);
        x87.set_status(number(&area[2..4]) as u16);
        x87.occupied = area[4];
        x87.last_opcode = number(&area[6..8]) as u16 & OPCODE_MASK;
        x87.last_instruction = number(&area[8..][..pointer_bytes]) as u64;
        x87.last_operand = number(&area[16..][..pointer_bytes]) as u64;
        for (nth, slot) in area[X87_DATA].chunks(16).enumerate() {
            x87.set_bits(nth, number(slot));
        }
    }
    for (component, halves, start) in [(SSE_STATE, LOW_HALVES, 0), (AVX_STATE, HIGH_HALVES, 16)] {
        if components & component != 0 {
            for (vector, half) in registers.vectors.iter_mut().zip(area[halves].chunks(16)) {
                vector.0[start..][..16].copy_from_slice(half);
            }
        }
    }
}

/// The two bits that describe `st(nth)` in the full tag word.
fn tag(x87: &X87, nth: usize) -> u16 {
    const VALID: u16 = 0;
    const ZERO: u16 = 1;
    const SPECIAL: u16 = 2;
    let bits = x87.bits(nth);
    match (bits >> 64 & 0x7fff, bits as u64) {
        _ if x87.is_empty(nth) => EMPTY_TAG,
        (0, 0) => ZERO,
        (1..0x7fff, significand) if significand >> 63 == 1 => VALID,
        _ => SPECIAL,
    }
}

/// Stores the x87 environment, and so many bytes of the stack after it.
fn save_x87<const DATA_BYTES: usize>(x: &mut Exec) -> Step {
    const RESERVED: u32 = 0xffff_0000;
    let (x87, field_bytes) = (x.cpu.registers.x87, usize::from(x.op.detail));
    let tags = (0..8).fold(0, |tags, nth| tags | tag(&x87, nth) << (2 * x87.physical(nth)));
    let fields: [u32; FIELDS] = [
        RESERVED | u32::from(x87.control()),
        RESERVED | u32::from(x87.status()),
        RESERVED | u32::from(tags),
        x87.last_instruction as u32,
        u32::from(x87.last_opcode) << 16,
        x87.last_operand as u32,
        RESERVED,
    ];
    let image = &mut [0; 4 * FIELDS + STACK_BYTES][..field_bytes * FIELDS + DATA_BYTES];
    let (environment, data) = image.split_at_mut(field_bytes * FIELDS);
    for (slot, field) in environment.chunks_mut(field_bytes).zip(fields) {
        put(slot, field);
    }
    for (nth, slot) in data.chunks_mut(REGISTER_BYTES).enumerate() {
        put(slot, x87.bits(nth));
    }
    x.store_bytes(x.address(), image)?;
    match DATA_BYTES {
        0 => x.cpu.registers.x87.set_control(x87.control() | X87::EXCEPTIONS),
        _ => x.cpu.registers.x87.initialize(),
    }
    Ok(())
}

/// Loads the x87 environment, and so many bytes of the stack after it.
fn restore_x87<const DATA_BYTES: usize>(x: &mut Exec) -> Step {
    x.wait()?;
    let field_bytes = usize::from(x.op.detail);
    let image = &mut [0; 4 * FIELDS + STACK_BYTES][..field_bytes * FIELDS + DATA_BYTES];
    x.load_bytes(x.address(), image)?;
    let [control, status, tags, instruction, opcode, operand] =
        std::array::from_fn(|nth| number(&image[nth * field_bytes..][..field_bytes]) as u64);
    let x87 = &mut x.cpu.registers.x87;
    x87.set_control(control as u16);
    x87.set_status(status as u16);
    for nth in 0..8 {
        x87.set_empty(nth, (tags as u16) >> (2 * x87.physical(nth)) & 3 == EMPTY_TAG);
    }
    (x87.last_instruction, x87.last_operand) = (instruction, operand);
    x87.last_opcode = (opcode >> 16) as u16 & OPCODE_MASK;
    for (nth, slot) in image[field_bytes * FIELDS..].chunks(REGISTER_BYTES).enumerate() {
        x87.set_bits(nth, number(slot));
    }
    Ok(())
}
