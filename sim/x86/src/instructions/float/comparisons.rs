//! The comparisons of the vector unit.

use super::context::Context;
use super::lanewise::{Operation, Site};
use super::mxcsr::{Mxcsr, report};
use super::real::Real;
use crate::exec::{Exec, Form};
use crate::flags::Flags;
use crate::stop::{Step, Stopped};
use rustc_apfloat::Float;
use std::cmp::Ordering;
use std::marker::PhantomData;

/// The flags that tell an order. `None` is for operands that are unordered.
#[inline(always)]
pub(crate) fn flags_of(order: Option<Ordering>) -> Flags {
    Flags::from_bits(match order {
        Some(Ordering::Greater) => 0,
        Some(Ordering::Less) => Flags::CARRY,
        Some(Ordering::Equal) => Flags::ZERO,
        None => Flags::ZERO | Flags::PARITY | Flags::CARRY,
    })
}

/// `comiss` and its like. The detail says whether the comparison is signaling.
#[inline(always)]
pub(super) fn compare_into_flags<T: Real, F: Form>(x: &mut Exec<F>) -> Step {
    let (left, right): (T, T) = (x.read_vector(0)?.lane(0), x.read_vector(1)?.lane(0));
    if left.is_ordinary() && right.is_ordinary() {
        x.flags = Flags::default().with(left < right, false).with_zero(left == right);
        return Ok(());
    }
    if F::IS_KNOWN {
        return Err(Stopped);
    }
    let mut context = Mxcsr(x.cpu.registers.mxcsr).context();
    let inputs = [left.operand(&context), right.operand(&context)];
    x.flags = flags_of(context.compare(inputs, x.op.detail != 0));
    report(x.cpu, &context)
}

/// One of the 32 predicates of `vcmpps`. Without VEX there are only the first 8.
#[derive(Clone, Copy)]
struct Predicate(u8);

impl Predicate {
    #[inline(always)]
    fn at(site: Site) -> Self {
        Self(site.op.immediate as u8 % if site.op.is_vex { 32 } else { 8 })
    }

    /// All ones if it holds for an order, and otherwise zero.
    #[inline(always)]
    fn mask<T: Real>(self, order: Option<Ordering>) -> T {
        // Each of these has a bit for each of the first 16 predicates.
        let holding: u16 = match order {
            Some(Ordering::Less) => 0b1001_0110_1001_0110,
            Some(Ordering::Equal) => 0b1010_0101_1010_0101,
            Some(Ordering::Greater) => 0b1111_0000_1111_0000,
            None => 0b1000_0111_0111_1000,
        };
        T::with_bits(u64::from(holding >> (self.0 % 16) & 1).wrapping_neg())
    }

    /// Among the first 16, those that ask which operand is greater are signaling. The other 16 are
    /// the same predicates with the opposite choice.
    fn is_signaling(self) -> bool {
        matches!(self.0 % 4, 1 | 2) != (self.0 >= 16)
    }
}

/// A test of the predicate that the immediate names.
pub(super) struct Comparison<T>(PhantomData<T>);

impl<T: Real> Operation for Comparison<T> {
    type Input = T;
    type Output = T;

    #[inline(always)]
    fn on_host([left, right, _]: [T; 3], site: Site) -> T {
        Predicate::at(site).mask(left.partial_cmp(&right))
    }

    #[inline(always)]
    fn is_trusted([left, right, _]: [T; 3], _: T) -> bool {
        left.is_ordinary() && right.is_ordinary()
    }

    fn in_software([left, right, _]: [T; 3], site: Site, context: &mut Context) -> T {
        let predicate = Predicate::at(site);
        let inputs = [left.operand(context), right.operand(context)];
        predicate.mask(context.compare(inputs, predicate.is_signaling()))
    }
}

/// A minimum or a maximum. For equal or unordered inputs it is the second, even a signaling NaN.
pub(super) struct Extreme<T, const IS_MAXIMUM: bool>(PhantomData<T>);

impl<T: Real, const IS_MAXIMUM: bool> Operation for Extreme<T, IS_MAXIMUM> {
    type Input = T;
    type Output = T;

    #[inline(always)]
    fn on_host([left, right, _]: [T; 3], _: Site) -> T {
        let is_left = if IS_MAXIMUM { left > right } else { left < right };
        if is_left { left } else { right }
    }

    #[inline(always)]
    fn is_trusted([left, right, _]: [T; 3], _: T) -> bool {
        left.is_ordinary() && right.is_ordinary()
    }

    fn in_software([left, right, _]: [T; 3], _: Site, context: &mut Context) -> T {
        let wanted = if IS_MAXIMUM { Ordering::Greater } else { Ordering::Less };
        let order = context.compare([left.operand(context), right.operand(context)], true);
        let chosen = if order == Some(wanted) { left } else { right };
        // A denormal number that counts as zero is also passed on as zero.
        let value = chosen.operand(context).value;
        if value.is_zero() { T::rounded(value, context) } else { chosen }
    }
}
