//! The x86-64 vector kernels. GFNI multiplies by a constant as an 8×8 bit matrix. Without it, a
//! shuffle looks up the products of the half-bytes.

use std::arch::x86_64::*;

use super::kernel::Routine;
use super::multiply_slowly;
use super::vector::{HALVES, routine};
use std::arch::is_x86_feature_detected as has_feature;

/// The processor's own prefetcher stops at the end of each page.
const AHEAD_BYTES: usize = 512;

#[inline]
#[target_feature(enable = "sse")]
fn prefetch(reading: *const u8) {
    _mm_prefetch::<_MM_HINT_T0>(reading.wrapping_add(AHEAD_BYTES).cast());
}

/// For each coefficient, its bit matrix: byte 7 − r selects the input bits of output bit r.
static BIT_MATRICES: [i64; 256] = {
    let mut table = [0; 256];
    let mut i = 0;
    while i < 256 * 64 {
        let (coefficient, row, column) = (i / 64, i / 8 % 8, i % 8);
        let bit = (multiply_slowly(coefficient as u8, 1 << column) >> row) & 1;
        table[coefficient] |= (bit as i64) << ((7 - row) * 8 + column);
        i += 1;
    }
    table
};

/// The routines that this CPU can run, fastest first.
pub(super) fn routines() -> Vec<Routine> {
    let all = [
        routine!(
            "avx512-gfni",
            ["avx512f", "avx512bw", "gfni"],
            __m512i,
            _mm512_setzero_si512,
            gfni_512
        ),
        routine!(
            "avx2-gfni",
            ["avx2", "gfni"],
            __m256i,
            _mm256_setzero_si256,
            gfni_256
        ),
        routine!("avx2", ["avx2"], __m256i, _mm256_setzero_si256, shuffle_256),
        routine!("ssse3", ["ssse3"], __m128i, _mm_setzero_si128, shuffle_128),
    ];
    all.into_iter().flatten().collect()
}

#[inline]
#[target_feature(enable = "avx512f,avx512bw,gfni")]
fn gfni_512(sum: __m512i, bytes: __m512i, coefficient: u8) -> __m512i {
    let matrix = _mm512_set1_epi64(BIT_MATRICES[usize::from(coefficient)]);
    _mm512_xor_si512(sum, _mm512_gf2p8affine_epi64_epi8::<0>(bytes, matrix))
}

#[inline]
#[target_feature(enable = "avx2,gfni")]
fn gfni_256(sum: __m256i, bytes: __m256i, coefficient: u8) -> __m256i {
    let matrix = _mm256_set1_epi64x(BIT_MATRICES[usize::from(coefficient)]);
    _mm256_xor_si256(sum, _mm256_gf2p8affine_epi64_epi8::<0>(bytes, matrix))
}

#[inline]
fn half_tables(coefficient: u8) -> [__m128i; 2] {
    // SAFETY: both types are 32 plain bytes.
    unsafe { std::mem::transmute(HALVES[usize::from(coefficient)]) }
}

#[inline]
#[target_feature(enable = "avx2")]
fn shuffle_256(sum: __m256i, bytes: __m256i, coefficient: u8) -> __m256i {
    let [low, high] = half_tables(coefficient);
    let mask = _mm256_set1_epi8(0x0f);
    let look_up = |table, halves| {
        _mm256_shuffle_epi8(
            _mm256_broadcastsi128_si256(table),
            _mm256_and_si256(halves, mask),
        )
    };
    let product = _mm256_xor_si256(
        look_up(low, bytes),
        look_up(high, _mm256_srli_epi16::<4>(bytes)),
    );
    _mm256_xor_si256(sum, product)
}

#[inline]
#[target_feature(enable = "ssse3")]
fn shuffle_128(sum: __m128i, bytes: __m128i, coefficient: u8) -> __m128i {
    let [low, high] = half_tables(coefficient);
    let mask = _mm_set1_epi8(0x0f);
    let look_up = |table, halves| _mm_shuffle_epi8(table, _mm_and_si128(halves, mask));
    let product = _mm_xor_si128(
        look_up(low, bytes),
        look_up(high, _mm_srli_epi16::<4>(bytes)),
    );
    _mm_xor_si128(sum, product)
}
