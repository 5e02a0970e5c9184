//! Integer arithmetic and logic, locked or not.

use crate::bus::Update;
use crate::dispatch::{Handlers, specialized};
use crate::exec::{Exec, Form};
use crate::flags::{Flags, mask, signed};
use crate::op::{Op, shape};
use crate::registers::Gpr::{Rax, Rdx};
use crate::stop::{Fault, Step};
use iced_x86::{Instruction, Mnemonic::*};

/// The handlers of an instruction with two operands, which compilers use in every form.
macro_rules! binary {
    ($op:expr, $meaning:expr, $kind:ident) => {
        specialized!($op, $meaning, $kind,
            [R64 R64] [R64 IMM] [R64 M64] [M64 R64] [M64 IMM]
            [R32 R32] [R32 IMM] [R32 M32] [M32 R32] [M32 IMM]
            [R16 R16] [R16 IMM] [R8 R8] [R8 IMM] [R8 M8] [M8 R8] [M8 IMM])
    };
}

#[rustfmt::skip]
pub(super) fn select(instruction: &Instruction, op: &mut Op) -> Option<Handlers> {
    Some(match instruction.mnemonic() {
        Add => binary!(op, add::<false, _>, counting),
        Sub => binary!(op, subtract::<false, _>, counting),
        Cmp => binary!(op, compare, comparing),
        And => binary!(op, |x| logic(x, Update::And), counting),
        Or => binary!(op, |x| logic(x, Update::Or), flagged),
        Xor => binary!(op, |x| logic(x, Update::Xor), flagged),
        Test => specialized!(op, test, comparing,
            [R64 R64] [R32 R32] [R16 R16] [R8 R8] [R64 IMM] [R32 IMM] [R8 IMM] [M8 IMM]),
        Adc => specialized!(op, add::<true, _>, flagged, [R64 R64] [R64 IMM] [R32 R32] [R32 IMM]),
        Sbb => specialized!(op, subtract::<true, _>, flagged,
            [R64 R64] [R64 IMM] [R32 R32] [R32 IMM]),
        Adcx => specialized!(op, |x| add_in_chain(x, |it| &mut it.carry), flagged,
            [R64 R64] [R64 M64]),
        Adox => specialized!(op, |x| add_in_chain(x, |it| &mut it.overflow), flagged,
            [R64 R64] [R64 M64]),
        Inc => specialized!(op, increment, counting, [R64] [R32] [M64] [M32]),
        Dec => specialized!(op, decrement, counting, [R64] [R32] [M64] [M32]),
        Not => specialized!(op, invert, flagless, [R64] [R32]),
        Neg => specialized!(op, negate, flagged, [R64] [R32]),
        Imul if instruction.op_count() > 1 => specialized!(op, multiply, flagged,
            [R64 R64] [R32 R32] [R64 M64] [R32 M32]
            [R64 R64 IMM] [R32 R32 IMM] [R64 M64 IMM] [R32 M32 IMM]),
        Imul => specialized!(op, multiply_wide::<true, _>, flagged, [R64] [R32]),
        Mul => specialized!(op, multiply_wide::<false, _>, flagged, [R64] [R32] [M64]),
        Mulx => specialized!(op, multiply_without_flags, flagless, [R64 R64 R64] [R64 R64 M64]),
        Div => specialized!(op, divide, flagged, [R64] [R32] [M64] [M32]),
        Idiv => specialized!(op, divide_signed, flagged, [R64] [R32] [M64] [M32]),
        _ => return None,
    })
}

#[inline(always)]
fn add<const WITH_CARRY: bool, F: Form>(x: &mut Exec<F>) -> Step {
    let (right, carry) = (x.read(1)?, WITH_CARRY && x.flags.carry);
    let left = x.update(Update::Add, right.wrapping_add(carry.into()))?;
    x.flags = Flags::of_sum(left, right, carry, x.bytes(0));
    Ok(())
}

/// An addition that carries through one flag, and leaves the others alone.
#[inline(always)]
fn add_in_chain<F: Form>(x: &mut Exec<F>, flag: impl Fn(&mut Flags) -> &mut bool) -> Step {
    let (left, right, carry) = (x.read(0)?, x.read(1)?, *flag(&mut x.flags));
    *flag(&mut x.flags) = Flags::of_sum(left, right, carry, x.bytes(0)).carry;
    x.write(0, left.wrapping_add(right).wrapping_add(carry.into()))
}

#[inline(always)]
fn subtract<const WITH_BORROW: bool, F: Form>(x: &mut Exec<F>) -> Step {
    let (right, borrow) = (x.read(1)?, WITH_BORROW && x.flags.carry);
    let left = x.update(Update::Add, right.wrapping_add(borrow.into()).wrapping_neg())?;
    x.flags = Flags::of_difference(left, right, borrow, x.bytes(0));
    Ok(())
}

#[inline(always)]
fn compare<F: Form>(x: &mut Exec<F>) -> Step {
    x.flags = Flags::of_difference(x.read(0)?, x.read(1)?, false, x.bytes(0));
    Ok(())
}

#[inline(always)]
fn logic<F: Form>(x: &mut Exec<F>, update: Update) -> Step {
    let right = x.read(1)?;
    let left = x.update(update, right)?;
    x.flags = Flags::of(update.apply(left.into(), 0, right.into()) as u64, x.bytes(0));
    Ok(())
}

#[inline(always)]
fn test<F: Form>(x: &mut Exec<F>) -> Step {
    x.flags = Flags::of(x.read(0)? & x.read(1)?, x.bytes(0));
    Ok(())
}

#[inline(always)]
fn increment<F: Form>(x: &mut Exec<F>) -> Step {
    let flags = Flags::of_sum(x.update(Update::Add, 1)?, 1, false, x.bytes(0));
    x.flags = flags.with(x.flags.carry, flags.overflow);
    Ok(())
}

#[inline(always)]
fn decrement<F: Form>(x: &mut Exec<F>) -> Step {
    let flags = Flags::of_difference(x.update(Update::Add, u64::MAX)?, 1, false, x.bytes(0));
    x.flags = flags.with(x.flags.carry, flags.overflow);
    Ok(())
}

#[inline(always)]
fn invert<F: Form>(x: &mut Exec<F>) -> Step {
    x.update(Update::Xor, u64::MAX).map(drop)
}

#[inline(always)]
fn negate<F: Form>(x: &mut Exec<F>) -> Step {
    let (mut old, bytes) = (x.read(0)?, x.bytes(0));
    if F::IS_KNOWN || !x.op.is_locked {
        x.write(0, old.wrapping_neg())?;
    } else {
        // The bus has no such update. The compare-and-swap that succeeds has the same effect.
        loop {
            let operands = [old, old.wrapping_neg() & mask(bytes)].map(u128::from);
            let seen = x.locked(Update::CompareAndSwap, operands)?;
            if std::mem::replace(&mut old, seen as u64) == old {
                break;
            }
        }
    }
    x.flags = Flags::of_difference(0, old, false, bytes);
    Ok(())
}

/// The forms of `imul` that keep only the low half of the product.
#[inline(always)]
fn multiply<F: Form>(x: &mut Exec<F>) -> Step {
    let (bytes, other) = (x.bytes(0), if x.shape(2) == shape::NONE { 0 } else { 2 });
    let (product, overflows) =
        signed(x.read(1)?, bytes).overflowing_mul(signed(x.read(other)?, bytes));
    let overflows = overflows || signed(product as u64, bytes) != product;
    x.flags = Flags::of(product as u64, bytes).with(overflows, overflows);
    x.write(0, product as u64)
}

/// Writes the two halves of a result of `mul` or `div`, each of so many bytes.
#[inline(always)]
fn set_pair<F: Form>(x: &mut Exec<F>, bytes: u8, low: u64, high: u64) {
    if bytes == 1 {
        x.set(Rax, 2, high << 8 | low & 0xff);
    } else {
        x.set(Rax, bytes, low);
        x.set(Rdx, bytes, high);
    }
}

#[inline(always)]
fn multiply_wide<const IS_SIGNED: bool, F: Form>(x: &mut Exec<F>) -> Step {
    let bytes = x.bytes(0);
    let widen = |it| if IS_SIGNED { signed(it, bytes) as u128 } else { u128::from(it) };
    let product = widen(x.read(0)?).wrapping_mul(widen(x.get(Rax, bytes)));
    let overflows = widen(product as u64 & mask(bytes)) != product;
    x.flags = Flags::of(product as u64, bytes).with(overflows, overflows);
    set_pair(x, bytes, product as u64, (product >> (8 * bytes)) as u64);
    Ok(())
}

/// If both targets are one register, it gets the high half.
#[inline(always)]
fn multiply_without_flags<F: Form>(x: &mut Exec<F>) -> Step {
    let bytes = x.bytes(0);
    let product = u128::from(x.read(2)?) * u128::from(x.get(Rdx, bytes));
    x.write(1, product as u64)?;
    x.write(0, (product >> (8 * bytes)) as u64)
}

/// The two halves of a dividend, the high one first.
#[inline(always)]
fn dividend<F: Form>(x: &Exec<F>, bytes: u8) -> (u64, u64) {
    (if bytes == 1 { x.get(Rax, 2) >> 8 } else { x.get(Rdx, bytes) }, x.get(Rax, bytes))
}

#[inline(always)]
fn divide<F: Form>(x: &mut Exec<F>) -> Step {
    let (divisor, bytes) = (x.read(0)?, x.bytes(0));
    let (high, low) = dividend(x, bytes);
    if high >= divisor {
        return x.fault(Fault::Divide);
    }
    let quotient =
        ((u128::from(high) << (8 * bytes) | u128::from(low)) / u128::from(divisor)) as u64;
    x.flags = Flags::CLEAR;
    set_pair(x, bytes, quotient, low.wrapping_sub(quotient.wrapping_mul(divisor)));
    Ok(())
}

#[inline(always)]
fn divide_signed<F: Form>(x: &mut Exec<F>) -> Step {
    let bytes = x.bytes(0);
    let (divisor, (high, low)) = (signed(x.read(0)?, bytes), dividend(x, bytes));
    let whole = i128::from(signed(high, bytes)) << (8 * bytes) | i128::from(low);
    // Dividing 128 bits takes several times as long, and is hardly ever needed.
    let quotient = match i64::try_from(whole) {
        Ok(short) => short.checked_div(divisor),
        Err(_) => whole.checked_div(divisor.into()).and_then(|it| it.try_into().ok()),
    };
    let Some(quotient) = quotient.filter(|&it| signed(it as u64, bytes) == it) else {
        return x.fault(Fault::Divide);
    };
    x.flags = Flags::CLEAR;
    set_pair(x, bytes, quotient as u64, low.wrapping_sub(quotient.wrapping_mul(divisor) as u64));
    Ok(())
}
