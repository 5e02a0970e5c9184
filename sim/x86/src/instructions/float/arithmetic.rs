//! The arithmetic of the vector unit.

use super::context::Context;
use super::format::{SINGLE, indefinite};
use super::lanewise::{Operation, Site, compute};
use super::mxcsr::{Mxcsr, report};
use super::real::Real;
use crate::exec::Exec;
use crate::stop::Step;
use crate::vector::Vector;
use std::marker::PhantomData;

/// Which terms of a sum are negated.
pub(super) mod signs {
    pub const ADD: u8 = 0;
    pub const SUBTRACT_IN_EVEN_LANES: u8 = 1;
    pub const SUBTRACT_IN_ODD_LANES: u8 = 2;
    pub const SUBTRACT: u8 = SUBTRACT_IN_EVEN_LANES | SUBTRACT_IN_ODD_LANES;
    pub const NEGATE_PRODUCT: u8 = 4;
}

#[inline(always)]
fn subtracts(signs: u8, site: Site) -> bool {
    signs >> (site.lane % 2) & 1 != 0
}

/// Whether the host's sum of two numbers is exact. Taking away the larger one never rounds.
#[inline(always)]
fn is_exact_sum<T: Real>(left: T, right: T, sum: T) -> bool {
    sum - left == right && sum - right == left
}

/// A sum or a difference, with some [`signs`].
pub(super) struct Sum<T, const SIGNS: u8>(PhantomData<T>);

impl<T: Real, const SIGNS: u8> Operation for Sum<T, SIGNS> {
    type Input = T;
    type Output = T;

    #[inline(always)]
    fn are_trusted(inputs: &[Vector; 3], results: &Vector, lanes: usize) -> bool {
        T::are_in_range(inputs, results, lanes)
    }

    #[inline(always)]
    fn on_host([left, right, _]: [T; 3], site: Site) -> T {
        if subtracts(SIGNS, site) { left - right } else { left + right }
    }

    #[inline(always)]
    fn is_trusted([left, right, _]: [T; 3], sum: T) -> bool {
        !left.is_tiny() && !right.is_tiny() && (sum.is_in_range() || sum.is_zero())
    }

    #[inline(always)]
    fn is_exact([left, right, _]: [T; 3], sum: T, site: Site) -> bool {
        is_exact_sum(left, right.negated_if(subtracts(SIGNS, site)), sum)
    }

    fn in_software([left, right, _]: [T; 3], site: Site, context: &mut Context) -> T {
        let right = right.operand(context).negated_if(subtracts(SIGNS, site));
        T::rounded(context.add(left.operand(context), right), context)
    }
}

/// A product.
pub(super) struct Product<T>(PhantomData<T>);

impl<T: Real> Operation for Product<T> {
    type Input = T;
    type Output = T;

    #[inline(always)]
    fn are_trusted(inputs: &[Vector; 3], results: &Vector, lanes: usize) -> bool {
        T::are_in_range(inputs, results, lanes)
    }

    #[inline(always)]
    fn on_host([left, right, _]: [T; 3], _: Site) -> T {
        left * right
    }

    #[inline(always)]
    fn is_trusted([left, right, _]: [T; 3], product: T) -> bool {
        let is_true_zero = || product.is_zero() && (left.is_zero() || right.is_zero());
        !left.is_tiny() && !right.is_tiny() && (product.is_in_range() || is_true_zero())
    }

    #[inline(always)]
    fn is_exact([left, right, _]: [T; 3], _: T, _: Site) -> bool {
        left.is_short() && right.is_short()
    }

    fn in_software([left, right, _]: [T; 3], _: Site, context: &mut Context) -> T {
        T::rounded(context.multiply(left.operand(context), right.operand(context)), context)
    }
}

/// A quotient.
pub(super) struct Quotient<T>(PhantomData<T>);

impl<T: Real> Operation for Quotient<T> {
    type Input = T;
    type Output = T;

    #[inline(always)]
    fn are_trusted(inputs: &[Vector; 3], results: &Vector, lanes: usize) -> bool {
        T::are_in_range(inputs, results, lanes)
    }

    #[inline(always)]
    fn on_host([left, right, _]: [T; 3], _: Site) -> T {
        left / right
    }

    #[inline(always)]
    fn is_trusted([left, right, _]: [T; 3], ratio: T) -> bool {
        let is_true_zero = || ratio.is_zero() && left.is_zero();
        !left.is_tiny() && !right.is_tiny() && (ratio.is_in_range() || is_true_zero())
    }

    #[inline(always)]
    fn is_exact([left, right, _]: [T; 3], ratio: T, _: Site) -> bool {
        ratio.is_short() && right.is_short() && ratio * right == left
    }

    fn in_software([left, right, _]: [T; 3], _: Site, context: &mut Context) -> T {
        T::rounded(context.divide(left.operand(context), right.operand(context)), context)
    }
}

/// A square root.
pub(super) struct Root<T>(PhantomData<T>);

impl<T: Real> Operation for Root<T> {
    type Input = T;
    type Output = T;

    #[inline(always)]
    fn on_host([square, ..]: [T; 3], _: Site) -> T {
        square.sqrt()
    }

    #[inline(always)]
    fn is_trusted([square, ..]: [T; 3], _: T) -> bool {
        square >= T::ZERO && !square.is_tiny()
    }

    #[inline(always)]
    fn is_exact([square, ..]: [T; 3], root: T, _: Site) -> bool {
        root.is_short() && root * root == square
    }

    fn in_software([square, ..]: [T; 3], _: Site, context: &mut Context) -> T {
        T::rounded(context.square_root(square.operand(context)), context)
    }
}

/// A fused multiply-add, whose [`signs`] are the instruction's detail.
pub(super) struct Fused<T>(PhantomData<T>);

/// Whether each input of a fused multiply-add is negated.
#[inline(always)]
fn negations(site: Site) -> [bool; 3] {
    [site.op.detail & signs::NEGATE_PRODUCT != 0, false, subtracts(site.op.detail, site)]
}

#[inline(always)]
fn with_signs<T: Real>([left, right, addend]: [T; 3], site: Site) -> [T; 3] {
    let [negates_left, _, negates_addend] = negations(site);
    [left.negated_if(negates_left), right, addend.negated_if(negates_addend)]
}

impl<T: Real> Operation for Fused<T> {
    type Input = T;
    type Output = T;

    #[inline(always)]
    fn are_trusted(inputs: &[Vector; 3], results: &Vector, lanes: usize) -> bool {
        T::are_in_range(inputs, results, lanes)
    }

    #[inline(always)]
    fn on_host(inputs: [T; 3], site: Site) -> T {
        let [left, right, addend] = with_signs(inputs, site);
        left.mul_add(right, addend)
    }

    #[inline(always)]
    fn is_trusted([left, right, addend]: [T; 3], sum: T) -> bool {
        // What is left when a product nearly cancels so large an addend cannot underflow to zero.
        let is_large = || addend.abs() >= T::NORMAL_MIN / (T::EPSILON * T::EPSILON);
        let is_true_zero = || sum.is_zero() && (left.is_zero() || right.is_zero() || is_large());
        !left.is_tiny()
            && !right.is_tiny()
            && !addend.is_tiny()
            && (sum.is_in_range() || is_true_zero())
    }

    #[inline(always)]
    fn is_exact(inputs: [T; 3], sum: T, site: Site) -> bool {
        let [left, right, addend] = with_signs(inputs, site);
        let product = left * right;
        let is_trusted = Product::is_trusted([left, right, right], product);
        is_trusted && left.is_short() && right.is_short() && is_exact_sum(product, addend, sum)
    }

    fn in_software(inputs: [T; 3], site: Site, context: &mut Context) -> T {
        let term = |nth: usize| inputs[nth].operand(context).negated_if(negations(site)[nth]);
        let terms = std::array::from_fn(term);
        T::rounded(context.multiply_add(terms), context)
    }
}

/// The reciprocal of a number or of its square root. Processors only approximate it, each in its
/// own way, and this is closer than any has to be. It knows no modes, exceptions or denormals.
pub(super) struct Reciprocal<const OF_ROOT: bool>;

impl<const OF_ROOT: bool> Operation for Reciprocal<OF_ROOT> {
    type Input = f32;
    type Output = f32;

    #[inline(always)]
    fn on_host([value, ..]: [f32; 3], _: Site) -> f32 {
        let flush = |value: f32| if value.is_subnormal() { 0f32.copysign(value) } else { value };
        flush(1.0 / if OF_ROOT { flush(value).sqrt() } else { flush(value) })
    }

    #[inline(always)]
    fn is_trusted(_: [f32; 3], result: f32) -> bool {
        !result.is_nan()
    }

    fn in_software(inputs @ [value, ..]: [f32; 3], site: Site, context: &mut Context) -> f32 {
        match Self::on_host(inputs, site) {
            result if !result.is_nan() => result,
            _ if value.is_nan() => f32::from_bits(value.to_bits() | SINGLE.quiet() as u32),
            _ => f32::rounded(indefinite(), context),
        }
    }
}

/// `dpps` or `dppd`. It multiplies, and then adds in pairs. Exceptions are reported after each
/// step.
pub(super) fn dot_product<T: Real>(x: &mut Exec) -> Step {
    let ((left, right), bytes) = (x.read_inputs()?, x.bytes(0));
    let (op, mxcsr, lanes_in_half) = (x.op, Mxcsr(x.cpu.registers.mxcsr), 16 / T::BYTES);
    let (site, mut context) = (Site { op, lane: 0 }, mxcsr.context());
    let is_chosen = |mask: u64, lane: usize| mask >> (lane % lanes_in_half) & 1 != 0;
    let mut terms = Vector::from_fn(bytes, |lane| match is_chosen(op.immediate >> 4, lane) {
        true => {
            let inputs = [left.lane(lane), right.lane(lane), T::ZERO];
            compute::<Product<T>>(inputs, site, mxcsr, &mut context)
        }
        false => T::ZERO,
    });
    report(x.cpu, &context)?;
    for distance in 1..=lanes_in_half / 2 {
        terms = Vector::from_fn(bytes, |lane| {
            let inputs = [terms.lane(lane & !distance), terms.lane(lane | distance), T::ZERO];
            compute::<Sum<T, { signs::ADD }>>(inputs, site, mxcsr, &mut context)
        });
        report(x.cpu, &context)?;
    }
    let result = |lane| if is_chosen(op.immediate, lane) { terms.lane(lane) } else { T::ZERO };
    x.write_vector(0, Vector::from_fn(bytes, result))
}
