//! What the vector kernels of all processors share: one loop, and a table.

use super::multiply_slowly;

/// For each coefficient, its products with the low half-bytes and with the high ones. A product
/// is the sum of two such look-ups.
pub(super) static HALVES: [[[u8; 16]; 2]; 256] = {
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

/// The loop, with `$add_product(sum, vector, coefficient)` as its arithmetic. The processor's
/// file also supplies `prefetch` and `has_feature!`.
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
                    prefetch(source.wrapping_add(at + line));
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

        ($(has_feature!($feature))&&+).then_some(Routine {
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

pub(super) use routine;
