//! The x86-64 vector kernels: one loop, instantiated for each instruction set.
//!
//! GFNI multiplies by a constant as an 8×8 bit matrix. Without it, a product is the sum of two
//! 16-entry look-ups, one for each half of the byte, done by a shuffle.

use std::arch::x86_64::*;

use super::kernel::Routine;
use super::multiply_slowly;

/// The processor's own prefetcher stops at the end of each page.
const AHEAD_BYTES: usize = 512;

/// For each coefficient, its products with the low half-bytes and with the high ones.
static HALVES: [[[u8; 16]; 2]; 256] = {
    let mut table = [[[0; 16]; 2]; 256];
    let mut i = 0;
    while i < 256 * 16 {
        let (coefficient, half) = (i / 16, i % 16);
        table[coefficient][0][half] = multiply_slowly(coefficient as u8, half as u8);
        table[coefficient][1][half] = multiply_slowly(coefficient as u8, (half as u8) << 4);
        i += 1;
    }
    table
};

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

/// The loop, with `$add_product(sum, vector, coefficient)` as its arithmetic.
macro_rules! routine {
    ($name:literal, [$($feature:tt),+], $vector:ty, $zero:ident, $add_product:ident) => {{
        const WIDTH: usize = size_of::<$vector>();

        /// Computes `RUN` vectors of each output from byte `at` on. They must be in bounds.
        #[inline]
        $(#[target_feature(enable = $feature)])+
        unsafe fn vectors<const N: usize, const RUN: usize>(
            columns: &[[u8; N]],
            sources: &[*const u8],
            outputs: [*mut u8; N],
            at: usize,
        ) {
            let mut sums = [[$zero(); RUN]; N];
            for (source, column) in sources.iter().zip(columns) {
                for line in (0..RUN * WIDTH).step_by(64) {
                    _mm_prefetch::<_MM_HINT_T0>(source.wrapping_add(at + line + AHEAD_BYTES).cast());
                }
                // SAFETY: in bounds by the caller's word, and no alignment is assumed.
                let loaded = unsafe { source.add(at).cast::<[$vector; RUN]>().read_unaligned() };
                for output in 0..N {
                    for i in 0..RUN {
                        sums[output][i] = $add_product(sums[output][i], loaded[i], column[output]);
                    }
                }
            }
            for output in 0..N {
                for i in 0..RUN {
                    // SAFETY: as for the load.
                    unsafe {
                        let to = outputs[output].add(at + i * WIDTH);
                        to.cast::<$vector>().write_unaligned(sums[output][i]);
                    }
                }
            }
        }

        /// Takes what [`Routine::run`] does, with `N` outputs.
        $(#[target_feature(enable = $feature)])+
        unsafe fn pass<const N: usize>(
            coefficients: &[u8],
            sources: &[*const u8],
            outputs: &mut [&mut [u8]],
            len: usize,
        ) {
            let columns = coefficients.as_chunks::<N>().0;
            let outputs = std::array::from_fn(|i| outputs[i].as_mut_ptr());
            let mut at = 0;
            // From memory, one cache line of each source at a time is the fastest.
            while WIDTH < 64 && at + 2 * WIDTH <= len {
                // SAFETY: two vectors fit.
                unsafe { vectors::<N, 2>(columns, sources, outputs, at) };
                at += 2 * WIDTH;
            }
            while at < len {
                // SAFETY: `len` is at least WIDTH. The last vector steps back to fit, and writes
                // some bytes again with the same values, as no output is also a source.
                unsafe { vectors::<N, 1>(columns, sources, outputs, at.min(len - WIDTH)) };
                at += WIDTH;
            }
        }

        ($(is_x86_feature_detected!($feature))&&+).then_some(Routine {
            name: $name,
            width: WIDTH,
            run: |coefficients, sources, outputs, len| {
                let pass = [pass::<1>, pass::<2>, pass::<3>, pass::<4>][outputs.len() - 1];
                // SAFETY: the features were detected, and `Kernel::apply` checks the rest.
                unsafe { pass(coefficients, sources, outputs, len) }
            },
        })
    }};
}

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
