//! Bulk arithmetic: a few linear combinations of the same byte slices, in one pass over them.
//!
//! This is the safe face of the kernels, the scalar reference, and the choice between them.

use std::sync::LazyLock;

use super::mul;

/// How many sums one pass computes. More would not stay in the registers of AVX2.
pub(crate) const MAX_OUTPUTS: usize = 4;

/// Takes coefficients, sources, outputs and a length, as [`Kernel::apply`] has checked them.
type Run = unsafe fn(&[u8], &[*const u8], &mut [&mut [u8]], usize);

/// One way to do the arithmetic. It exists only if this CPU can run it.
#[derive(Clone, Copy)]
pub(super) struct Routine {
    pub name: &'static str,
    /// The shortest length that `run` takes.
    pub width: usize,
    pub run: Run,
}

const SCALAR: Routine = Routine {
    name: "scalar",
    width: 0,
    run: scalar,
};

/// # Safety
/// Every source must be readable for `len` bytes, and overlap no output.
unsafe fn scalar(
    coefficients: &[u8],
    sources: &[*const u8],
    outputs: &mut [&mut [u8]],
    len: usize,
) {
    outputs.iter_mut().for_each(|output| output.fill(0));
    for (&source, column) in sources.iter().zip(coefficients.chunks(outputs.len())) {
        // SAFETY: the caller vouches for `len` bytes that nothing writes to.
        let source = unsafe { std::slice::from_raw_parts(source, len) };
        for (output, &coefficient) in outputs.iter_mut().zip(column) {
            output
                .iter_mut()
                .zip(source)
                .for_each(|(sum, &byte)| *sum ^= mul(coefficient, byte));
        }
    }
}

/// The vector routines that this CPU can run, fastest first.
fn vector_routines() -> Vec<Routine> {
    #[cfg(target_arch = "x86_64")]
    return super::x86::routines();
    #[cfg(target_arch = "aarch64")]
    return super::neon::routines();
    #[cfg(not(any(target_arch = "aarch64", target_arch = "x86_64")))]
    Vec::new()
}

/// A wrong product would be stored under a valid checksum, so a routine has to prove itself first.
static BEST: LazyLock<Routine> = LazyLock::new(|| {
    let sound = |routine: &Routine| {
        let agrees =
            (1..=MAX_OUTPUTS).all(|outputs| agrees_with_scalar(*routine, 256, outputs, 333));
        if !agrees {
            log::warn!(
                "the {} kernel computes wrong products on this CPU; not using it",
                routine.name
            );
        }
        agrees
    };
    vector_routines().into_iter().find(sound).unwrap_or(SCALAR)
});

/// Compares on unaligned slices. With 256 sources, every coefficient takes part.
fn agrees_with_scalar(routine: Routine, sources: usize, outputs: usize, len: usize) -> bool {
    let noise = |i: usize| ((i as u64).pow(2).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8;
    let bytes: Vec<u8> = (0..sources + len).map(noise).collect();
    let coefficients: Vec<u8> = (0..sources * outputs)
        .map(|i| (i / outputs + i % outputs * 91 + 2) as u8)
        .collect();
    let results = |routine| {
        // The first and last byte of each buffer show a write out of bounds.
        let mut buffers = vec![vec![0xa5; len + 2]; outputs];
        let mut sums: Vec<_> = buffers
            .iter_mut()
            .map(|buffer| &mut buffer[1..=len])
            .collect();
        let sources = (0..sources).map(|i| &bytes[i..i + len]);
        Kernel::using(routine).apply(&coefficients, sources, &mut sums);
        buffers
    };
    results(routine) == results(SCALAR)
}

/// Runs the fastest sound routine. Keep one across calls: it reuses its list of sources.
pub(crate) struct Kernel {
    routine: Routine,
    sources: Vec<*const u8>,
}

impl Kernel {
    pub fn new() -> Self {
        Self::using(*BEST)
    }

    fn using(routine: Routine) -> Self {
        Self {
            routine,
            sources: Vec::new(),
        }
    }

    /// Sets output `o` to the sum over `s` of `coefficients[s * outputs.len() + o]` · source `s`.
    ///
    /// Takes 1 to [`MAX_OUTPUTS`] outputs. All slices have one length; any length and alignment do.
    pub fn apply<'a>(
        &mut self,
        coefficients: &[u8],
        sources: impl Iterator<Item = &'a [u8]>,
        outputs: &mut [&mut [u8]],
    ) {
        assert!((1..=MAX_OUTPUTS).contains(&outputs.len()));
        let len = outputs[0].len();
        assert!(outputs.iter().all(|output| output.len() == len));
        self.sources.clear();
        self.sources.extend(sources.map(|source| {
            assert_eq!(source.len(), len);
            source.as_ptr()
        }));
        assert_eq!(coefficients.len(), self.sources.len() * outputs.len());
        let routine = if len < self.routine.width {
            SCALAR
        } else {
            self.routine
        };
        // SAFETY: the CPU has the routine's features, and all lengths were just checked. The
        // sources stay borrowed for this call, so they are live and overlap no output.
        unsafe { (routine.run)(coefficients, &self.sources, outputs, len) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scalar_routine_overwrites_with_sums_of_products() {
        let (mut first, mut second) = ([9], [9]);
        let sources = [&[0x80][..], &[3]].into_iter();
        Kernel::using(SCALAR).apply(&[2, 1, 0, 3], sources, &mut [&mut first, &mut second]);
        assert_eq!((first, second), ([0x1d], [0x85]));
    }

    #[test]
    fn every_routine_agrees_with_scalar_at_every_length_and_shape() {
        for routine in vector_routines() {
            for outputs in 1..=MAX_OUTPUTS {
                for (sources, len) in (0..400).map(|len| (len % 7, len)).chain([(256, 4099)]) {
                    let agrees = agrees_with_scalar(routine, sources, outputs, len);
                    assert!(
                        agrees,
                        "{}: {sources} to {outputs}, {len} bytes",
                        routine.name
                    );
                }
            }
        }
    }

    #[test]
    fn the_fastest_routine_passes_its_check_and_an_idle_one_does_not() {
        assert_eq!(BEST.name, vector_routines().first().unwrap_or(&SCALAR).name);
        #[cfg(target_arch = "aarch64")]
        assert_eq!(BEST.name, "neon");
        let idle = Routine {
            run: |_, _, _, _| (),
            ..SCALAR
        };
        assert!(!agrees_with_scalar(idle, 256, 1, 333));
    }
}
