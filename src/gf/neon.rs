//! The 64-bit ARM vector kernel.

use std::arch::aarch64::*;
use std::arch::is_aarch64_feature_detected as has_feature;

use super::kernel::Routine;
use super::vector::{HALVES, routine};

pub(super) fn routines() -> Vec<Routine> {
    Vec::from_iter(routine!("neon", ["neon"], uint8x16_t, zero, look_up))
}

/// Left to the processor, since the instruction is not in stable Rust.
#[inline]
fn prefetch(_: *const u8) {}

#[inline]
#[target_feature(enable = "neon")]
fn zero() -> uint8x16_t {
    vdupq_n_u8(0)
}

#[inline]
#[target_feature(enable = "neon")]
fn look_up(sum: uint8x16_t, bytes: uint8x16_t, coefficient: u8) -> uint8x16_t {
    // SAFETY: both types are 32 plain bytes.
    let [low, high]: [uint8x16_t; 2] =
        unsafe { std::mem::transmute(HALVES[usize::from(coefficient)]) };
    let product = veorq_u8(
        vqtbl1q_u8(low, vandq_u8(bytes, vdupq_n_u8(0x0f))),
        vqtbl1q_u8(high, vshrq_n_u8::<4>(bytes)),
    );
    veorq_u8(sum, product)
}
