//! Slow and obvious arithmetic that shares nothing with the crate's, to check it against.

use std::sync::LazyLock;

/// Powers of 2 modulo 0x11d, and their logarithms.
static TABLES: LazyLock<([u8; 255], [usize; 256])> = LazyLock::new(|| {
    let (mut powers, mut logs) = ([0; 255], [0; 256]);
    let mut power = 1;
    for (log, entry) in powers.iter_mut().enumerate() {
        (*entry, logs[power]) = (power as u8, log);
        power = if power < 0x80 {
            power << 1
        } else {
            (power << 1) ^ 0x11d
        };
    }
    (powers, logs)
});

pub fn mul(a: u8, b: u8) -> u8 {
    let (powers, logs) = &*TABLES;
    if a == 0 || b == 0 {
        0
    } else {
        powers[(logs[a as usize] + logs[b as usize]) % 255]
    }
}

pub fn inv(a: u8) -> u8 {
    let (powers, logs) = &*TABLES;
    assert_ne!(a, 0);
    powers[(255 - logs[a as usize]) % 255]
}

pub fn pow(base: u8, exponent: usize) -> u8 {
    (0..exponent).fold(1, |power, _| mul(power, base))
}

pub fn sum(terms: impl IntoIterator<Item = u8>) -> u8 {
    terms.into_iter().fold(0, |sum, term| sum ^ term)
}

/// The space that some vectors span.
#[derive(Default)]
pub struct Span {
    /// Each has a 1 at its position, where all later ones have a 0.
    basis: Vec<(usize, Vec<u8>)>,
}

impl Span {
    /// Returns whether the space grew.
    pub fn add(&mut self, vector: &[u8]) -> bool {
        let rest = self.remainder(vector);
        let Some(position) = rest.iter().position(|&entry| entry != 0) else {
            return false;
        };
        let scale = inv(rest[position]);
        let scaled = rest.iter().map(|&entry| mul(scale, entry));
        self.basis.push((position, scaled.collect()));
        true
    }

    /// Whether adding the vector would leave the rank as it is.
    pub fn contains(&self, vector: &[u8]) -> bool {
        self.remainder(vector).iter().all(|&entry| entry == 0)
    }

    fn remainder(&self, vector: &[u8]) -> Vec<u8> {
        let mut rest = vector.to_vec();
        for (position, basis) in &self.basis {
            let factor = rest[*position];
            rest.iter_mut()
                .zip(basis)
                .for_each(|(a, &b)| *a ^= mul(factor, b));
        }
        rest
    }
}
