//! Loads, stores, and moves within the stack.

use super::extended::{self, INDEFINITE};
use super::unit::{Unit, detail, format_in_memory, is_extended, named_register};
use crate::exec::Exec;
use crate::instructions::float::format::{EXTENDED, Number, Wide};
use crate::registers::X87;
use crate::stop::Step;
use rustc_apfloat::Round;

/// Pushes a source of any kind.
pub(super) fn load(x: &mut Exec, unit: &mut Unit) -> Step {
    let bits = if is_extended(x) {
        unit.source_bits(x)?.unwrap_or(INDEFINITE)
    } else {
        // An overflow of the stack hides the exceptions of the operand.
        let source = unit.source(x)?;
        let source = if unit.has_room() { source } else { extended::unsupported() };
        let value = unit.context.convert(source);
        unit.encode(value)
    };
    unit.push(bits);
    Ok(())
}

/// Pushes a constant. It is rounded, but that leaves no trace in the status word.
pub(super) fn load_constant(unit: &mut Unit, value: Wide) -> Step {
    unit.push(extended::encode(value, EXTENDED, &mut { unit.context }));
    Ok(())
}

/// Copies `st(0)` to a target of any kind.
pub(super) fn store(x: &mut Exec, unit: &mut Unit) -> Step {
    if is_extended(x) {
        return store_extended(x, unit);
    }
    let source = Number { is_denormal: false, ..unit.operand(0) };
    let value = unit.context.convert(source);
    let bits = match x.op.detail & detail::INTEGER {
        0 => unit.context.round(value, format_in_memory(x)) as u64,
        _ => unit.context.round_to_integer(value, x.bytes(0).into()) as u64,
    };
    unit.refuse_unmasked(x)?;
    x.write(0, bits)
}

/// `fisttp`, which ignores the rounding mode.
pub(super) fn store_truncated(x: &mut Exec, unit: &mut Unit) -> Step {
    unit.context.rounding = Round::TowardZero;
    store(x, unit)
}

fn store_extended(x: &mut Exec, unit: &mut Unit) -> Step {
    let bits = unit.bits(0).unwrap_or(INDEFINITE);
    unit.refuse_unmasked(x)?;
    if x.is_memory(0) {
        return x.store_bytes(x.address(), &bits.to_le_bytes()[..extended::BYTES]);
    }
    unit.set_bits(named_register(x), bits);
    Ok(())
}

/// Swaps `st(0)` with another register. An empty one first becomes the indefinite NaN.
pub(super) fn exchange(x: &mut Exec, unit: &mut Unit) -> Step {
    let other = named_register(x);
    let [top, below] = [0, other].map(|nth| unit.bits(nth).unwrap_or(INDEFINITE));
    unit.set_bits(0, below);
    unit.set_bits(other, top);
    Ok(())
}

/// `fcmov`. The stack underflows if either register is empty, whether or not the condition holds.
pub(super) fn copy_if(x: &mut Exec, unit: &mut Unit) -> Step {
    keep_c1(x, unit);
    let both = unit.bits(0).zip(unit.bits(named_register(x)));
    let holds = x.holds(x.op.condition.test);
    unit.set_bits(0, both.map_or(INDEFINITE, |(old, new)| if holds { new } else { old }));
    Ok(())
}

/// Changes the sign of `st(0)`, whatever it holds.
pub(super) fn change_sign(unit: &mut Unit, change: fn(u128) -> u128) -> Step {
    let bits = unit.bits(0).map_or(INDEFINITE, change);
    unit.set_bits(0, bits);
    Ok(())
}

/// Marks a register as empty.
pub(super) fn free(x: &mut Exec, unit: &mut Unit) -> Step {
    unit.state.set_empty(named_register(x), true);
    Ok(())
}

/// Makes `st(NTH)` the top of the stack.
pub(super) fn rotate<const NTH: usize>(_: &mut Exec, unit: &mut Unit) -> Step {
    unit.state.rotate(NTH);
    Ok(())
}

/// `fnop`, which still waits and is recorded as the last instruction.
pub(super) fn do_nothing(x: &mut Exec, unit: &mut Unit) -> Step {
    keep_c1(x, unit);
    Ok(())
}

/// Undoes the clearing of C1, with which most instructions start.
pub(super) fn keep_c1(x: &Exec, unit: &mut Unit) {
    unit.set_conditions(X87::C1, x.cpu.registers.x87.flags & X87::C1);
}
