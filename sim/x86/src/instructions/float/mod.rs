//! Floating-point instructions on `xmm` and `ymm` registers, and the arithmetic in software that
//! they share with the x87.

pub(super) mod context;
pub(super) mod format;

mod arithmetic;
mod comparisons;
mod conversions;
mod lanewise;
mod mxcsr;
mod real;

pub(super) use comparisons::flags_of;

use crate::dispatch::{Handlers, specialized};
use crate::op::{Op, shape};
use arithmetic::signs::*;
use arithmetic::{Fused, Product, Quotient, Reciprocal, Root, Sum, dot_product};
use comparisons::{Comparison, Extreme, compare_into_flags};
use conversions::{FromHalf, FromInteger, Resize, ToHalf, ToInteger, ToIntegral};
use iced_x86::{Instruction, MemorySize, Mnemonic::*};
use lanewise::Extent::{Packed, Scalar};
use lanewise::Inputs::{Binary, Horizontal, Ternary, Unary};
use lanewise::{general, quick};

/// The handlers of an operation, given its inputs, its extent, and any forms that are common.
macro_rules! handlers {
    ($op:expr, $operation:ty, $inputs:expr, $extent:expr) => {
        Handlers::general(|x| general::<$operation>(x, $inputs, $extent))
    };
    ($op:expr, $operation:ty, $inputs:expr, $extent:expr, $($form:tt)+) => {{
        let special = specialized!(
            without_immediate($op), |x| quick::<$operation, _>(x, $inputs, $extent), flagless,
            $($form)+
        ).special;
        Handlers { special, ..handlers!($op, $operation, $inputs, $extent) }
    }};
}

/// Evaluates one of two expressions, in which `T` is the type of the lanes in memory.
macro_rules! with_real {
    ($instruction:expr, $single:expr, $double:expr) => {
        if $instruction.memory_size().element_type() == MemorySize::Float32 {
            type T = f32;
            $single
        } else {
            type T = f64;
            $double
        }
    };
}

/// The handlers of a scalar operation on `T`. The common forms are given without their last
/// operand.
macro_rules! scalar {
    ($instruction:expr, $op:expr, $operation:ty, $inputs:expr, $([$($first:ident)+])+) => {
        with_real!($instruction,
            handlers!($op, $operation, $inputs, Scalar, $([$($first)+ XMM] [$($first)+ M32])+),
            handlers!($op, $operation, $inputs, Scalar, $([$($first)+ XMM] [$($first)+ M64])+))
    };
}

/// The same for a packed operation. If any forms are common, so are those on `ymm` registers.
macro_rules! packed {
    ($instruction:expr, $op:expr, $operation:ty, $inputs:expr) => {
        packed!($instruction, handlers!($op, $operation, $inputs, Packed))
    };
    ($instruction:expr, $op:expr, $operation:ty, $inputs:expr, $([$($first:ident)+])+) => {
        packed!($instruction, handlers!($op, $operation, $inputs, Packed,
            $([$($first)+ XMM] [$($first)+ M128])+ [YMM YMM YMM] [YMM YMM M256]))
    };
    ($instruction:expr, $handlers:expr) => {
        with_real!($instruction, $handlers, $handlers)
    };
}

pub(super) fn select(instruction: &Instruction, op: &mut Op) -> Option<Handlers> {
    // `cmpsd` is also the name of a string instruction.
    if instruction.is_string_instruction() {
        return None;
    }
    [select_arithmetic, select_fused, select_flagging, select_conversion]
        .iter()
        .find_map(|select| select(instruction, op))
}

/// Drops the shape of the immediate, so that the same forms serve with and without one.
fn without_immediate(op: &mut Op) -> &Op {
    op.shapes = op.shapes.map(|it| if it == shape::IMM { shape::NONE } else { it });
    op
}

#[rustfmt::skip]
fn select_arithmetic(it: &Instruction, op: &mut Op) -> Option<Handlers> {
    Some(match it.mnemonic() {
        Addss | Addsd | Vaddss | Vaddsd => scalar!(it, op, Sum<T, ADD>, Binary, [XMM] [XMM XMM]),
        Addps | Addpd | Vaddps | Vaddpd => packed!(it, op, Sum<T, ADD>, Binary, [XMM] [XMM XMM]),
        Subss | Subsd | Vsubss | Vsubsd =>
            scalar!(it, op, Sum<T, SUBTRACT>, Binary, [XMM] [XMM XMM]),
        Subps | Subpd | Vsubps | Vsubpd =>
            packed!(it, op, Sum<T, SUBTRACT>, Binary, [XMM] [XMM XMM]),
        Mulss | Mulsd | Vmulss | Vmulsd => scalar!(it, op, Product<T>, Binary, [XMM] [XMM XMM]),
        Mulps | Mulpd | Vmulps | Vmulpd => packed!(it, op, Product<T>, Binary, [XMM] [XMM XMM]),
        Divss | Divsd | Vdivss | Vdivsd => scalar!(it, op, Quotient<T>, Binary, [XMM] [XMM XMM]),
        Divps | Divpd | Vdivps | Vdivpd => packed!(it, op, Quotient<T>, Binary, [XMM] [XMM XMM]),
        Minss | Minsd | Vminss | Vminsd =>
            scalar!(it, op, Extreme<T, false>, Binary, [XMM] [XMM XMM]),
        Minps | Minpd | Vminps | Vminpd => packed!(it, op, Extreme<T, false>, Binary),
        Maxss | Maxsd | Vmaxss | Vmaxsd =>
            scalar!(it, op, Extreme<T, true>, Binary, [XMM] [XMM XMM]),
        Maxps | Maxpd | Vmaxps | Vmaxpd => packed!(it, op, Extreme<T, true>, Binary),
        Cmpss | Cmpsd | Vcmpss | Vcmpsd => scalar!(it, op, Comparison<T>, Binary, [XMM] [XMM XMM]),
        Cmpps | Cmppd | Vcmpps | Vcmppd => packed!(it, op, Comparison<T>, Binary),
        Sqrtss | Sqrtsd | Vsqrtss | Vsqrtsd => scalar!(it, op, Root<T>, Unary, [XMM] [XMM XMM]),
        Sqrtps | Sqrtpd | Vsqrtps | Vsqrtpd => packed!(it, op, Root<T>, Unary),
        Roundss | Roundsd | Vroundss | Vroundsd =>
            scalar!(it, op, ToIntegral<T>, Unary, [XMM] [XMM XMM]),
        Roundps | Roundpd | Vroundps | Vroundpd => packed!(it, op, ToIntegral<T>, Unary),
        Addsubps | Addsubpd | Vaddsubps | Vaddsubpd =>
            packed!(it, op, Sum<T, SUBTRACT_IN_EVEN_LANES>, Binary),
        Haddps | Haddpd | Vhaddps | Vhaddpd => packed!(it, op, Sum<T, ADD>, Horizontal),
        Hsubps | Hsubpd | Vhsubps | Vhsubpd => packed!(it, op, Sum<T, SUBTRACT>, Horizontal),
        Rcpss | Vrcpss => handlers!(op, Reciprocal<false>, Unary, Scalar),
        Rcpps | Vrcpps => handlers!(op, Reciprocal<false>, Unary, Packed),
        Rsqrtss | Vrsqrtss => handlers!(op, Reciprocal<true>, Unary, Scalar),
        Rsqrtps | Vrsqrtps => handlers!(op, Reciprocal<true>, Unary, Packed),
        Dpps | Vdpps => Handlers::general(dot_product::<f32>),
        Dppd | Vdppd => Handlers::general(dot_product::<f64>),
        _ => return None,
    })
}

#[rustfmt::skip]
fn select_fused(it: &Instruction, op: &mut Op) -> Option<Handlers> {
    let (order, signs) = match it.mnemonic() {
        Vfmadd132ss | Vfmadd132sd | Vfmadd132ps | Vfmadd132pd => (132, ADD),
        Vfmadd213ss | Vfmadd213sd | Vfmadd213ps | Vfmadd213pd => (213, ADD),
        Vfmadd231ss | Vfmadd231sd | Vfmadd231ps | Vfmadd231pd => (231, ADD),
        Vfmsub132ss | Vfmsub132sd | Vfmsub132ps | Vfmsub132pd => (132, SUBTRACT),
        Vfmsub213ss | Vfmsub213sd | Vfmsub213ps | Vfmsub213pd => (213, SUBTRACT),
        Vfmsub231ss | Vfmsub231sd | Vfmsub231ps | Vfmsub231pd => (231, SUBTRACT),
        Vfnmadd132ss | Vfnmadd132sd | Vfnmadd132ps | Vfnmadd132pd => (132, NEGATE_PRODUCT),
        Vfnmadd213ss | Vfnmadd213sd | Vfnmadd213ps | Vfnmadd213pd => (213, NEGATE_PRODUCT),
        Vfnmadd231ss | Vfnmadd231sd | Vfnmadd231ps | Vfnmadd231pd => (231, NEGATE_PRODUCT),
        Vfnmsub132ss | Vfnmsub132sd | Vfnmsub132ps | Vfnmsub132pd =>
            (132, NEGATE_PRODUCT | SUBTRACT),
        Vfnmsub213ss | Vfnmsub213sd | Vfnmsub213ps | Vfnmsub213pd =>
            (213, NEGATE_PRODUCT | SUBTRACT),
        Vfnmsub231ss | Vfnmsub231sd | Vfnmsub231ps | Vfnmsub231pd =>
            (231, NEGATE_PRODUCT | SUBTRACT),
        Vfmaddsub132ps | Vfmaddsub132pd => (132, SUBTRACT_IN_EVEN_LANES),
        Vfmaddsub213ps | Vfmaddsub213pd => (213, SUBTRACT_IN_EVEN_LANES),
        Vfmaddsub231ps | Vfmaddsub231pd => (231, SUBTRACT_IN_EVEN_LANES),
        Vfmsubadd132ps | Vfmsubadd132pd => (132, SUBTRACT_IN_ODD_LANES),
        Vfmsubadd213ps | Vfmsubadd213pd => (213, SUBTRACT_IN_ODD_LANES),
        Vfmsubadd231ps | Vfmsubadd231pd => (231, SUBTRACT_IN_ODD_LANES),
        _ => return None,
    };
    op.detail = signs;
    Some(match (order, it.memory_size().is_packed()) {
        (132, false) => scalar!(it, op, Fused<T>, Ternary([0, 2, 1]), [XMM XMM]),
        (132, true) => packed!(it, op, Fused<T>, Ternary([0, 2, 1]), [XMM XMM]),
        (213, false) => scalar!(it, op, Fused<T>, Ternary([1, 0, 2]), [XMM XMM]),
        (213, true) => packed!(it, op, Fused<T>, Ternary([1, 0, 2]), [XMM XMM]),
        (_, false) => scalar!(it, op, Fused<T>, Ternary([1, 2, 0]), [XMM XMM]),
        (_, true) => packed!(it, op, Fused<T>, Ternary([1, 2, 0]), [XMM XMM]),
    })
}

#[rustfmt::skip]
fn select_flagging(it: &Instruction, op: &mut Op) -> Option<Handlers> {
    let is_signaling = match it.mnemonic() {
        Comiss | Comisd | Vcomiss | Vcomisd => true,
        Ucomiss | Ucomisd | Vucomiss | Vucomisd => false,
        _ => return None,
    };
    op.detail = is_signaling.into();
    Some(with_real!(it,
        specialized!(op, compare_into_flags::<T, _>, comparing, [XMM XMM] [XMM M32]),
        specialized!(op, compare_into_flags::<T, _>, comparing, [XMM XMM] [XMM M64])))
}

#[rustfmt::skip]
fn select_conversion(it: &Instruction, op: &mut Op) -> Option<Handlers> {
    let is_from_i64 = it.memory_size() == MemorySize::Int64;
    let is_to_i64 = op.shapes[0] == shape::R64;
    Some(match it.mnemonic() {
        Cvtss2sd | Vcvtss2sd => handlers!(op, Resize<f32, f64>, Unary, Scalar,
            [XMM XMM] [XMM M32] [XMM XMM XMM] [XMM XMM M32]),
        Cvtsd2ss | Vcvtsd2ss => handlers!(op, Resize<f64, f32>, Unary, Scalar,
            [XMM XMM] [XMM M64] [XMM XMM XMM] [XMM XMM M64]),
        Cvtsi2ss | Vcvtsi2ss if is_from_i64 => handlers!(op, FromInteger<i64, f32>, Unary, Scalar,
            [XMM R64] [XMM XMM R64]),
        Cvtsi2ss | Vcvtsi2ss => handlers!(op, FromInteger<i32, f32>, Unary, Scalar,
            [XMM R32] [XMM XMM R32]),
        Cvtsi2sd | Vcvtsi2sd if is_from_i64 => handlers!(op, FromInteger<i64, f64>, Unary, Scalar,
            [XMM R64] [XMM M64] [XMM XMM R64] [XMM XMM M64]),
        Cvtsi2sd | Vcvtsi2sd => handlers!(op, FromInteger<i32, f64>, Unary, Scalar,
            [XMM R32] [XMM M32] [XMM XMM R32] [XMM XMM M32]),
        Cvttss2si | Cvttsd2si | Vcvttss2si | Vcvttsd2si if is_to_i64 =>
            scalar!(it, op, ToInteger<T, i64, true>, Unary, [R64]),
        Cvttss2si | Cvttsd2si | Vcvttss2si | Vcvttsd2si =>
            scalar!(it, op, ToInteger<T, i32, true>, Unary, [R32]),
        Cvtss2si | Cvtsd2si | Vcvtss2si | Vcvtsd2si if is_to_i64 =>
            scalar!(it, op, ToInteger<T, i64, false>, Unary, [R64]),
        Cvtss2si | Cvtsd2si | Vcvtss2si | Vcvtsd2si =>
            scalar!(it, op, ToInteger<T, i32, false>, Unary, [R32]),
        Cvtps2pd | Vcvtps2pd => handlers!(op, Resize<f32, f64>, Unary, Packed),
        Cvtpd2ps | Vcvtpd2ps => handlers!(op, Resize<f64, f32>, Unary, Packed),
        Cvtdq2ps | Vcvtdq2ps => handlers!(op, FromInteger<i32, f32>, Unary, Packed),
        Cvtdq2pd | Vcvtdq2pd => handlers!(op, FromInteger<i32, f64>, Unary, Packed),
        Cvttps2dq | Cvttpd2dq | Vcvttps2dq | Vcvttpd2dq =>
            packed!(it, op, ToInteger<T, i32, true>, Unary),
        Cvtps2dq | Cvtpd2dq | Vcvtps2dq | Vcvtpd2dq =>
            packed!(it, op, ToInteger<T, i32, false>, Unary),
        Vcvtph2ps => handlers!(op, FromHalf, Unary, Packed),
        Vcvtps2ph => handlers!(op, ToHalf, Unary, Packed),
        _ => return None,
    })
}
