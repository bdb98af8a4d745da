//! Arithmetic in GF(256), with polynomial 0x11d and generator 2.
//!
//! Addition is `^`. This file has the scalars, [`Matrix`] the linear algebra that builds plans,
//! and [`Kernel`] the bulk arithmetic that runs them.

mod kernel;
mod matrix;
#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(any(target_arch = "aarch64", target_arch = "x86_64"))]
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

pub(crate) use kernel::{Kernel, MAX_OUTPUTS};
pub(crate) use matrix::Matrix;

/// Multiplies bit by bit. Every table derives from this.
const fn multiply_slowly(mut a: u8, mut b: u8) -> u8 {
    let mut product = 0;
    while b != 0 {
        if b & 1 != 0 {
            product ^= a;
        }
        a = (a << 1) ^ if a & 0x80 != 0 { 0x1d } else { 0 };
        b >>= 1;
    }
    product
}

static PRODUCTS: [[u8; 256]; 256] = {
    let mut table = [[0; 256]; 256];
    let mut i = 0;
    while i < 256 * 256 {
        table[i / 256][i % 256] = multiply_slowly((i / 256) as u8, i as u8);
        i += 1;
    }
    table
};

static INVERSES: [u8; 256] = {
    let mut table = [0; 256];
    let (mut power, mut inverse) = (1, 1);
    while table[power as usize] == 0 {
        table[power as usize] = inverse;
        power = multiply_slowly(power, 2);
        inverse = multiply_slowly(inverse, 0x8e); // 2 · 0x8e = 1
    }
    table
};

#[inline]
pub(crate) fn mul(a: u8, b: u8) -> u8 {
    PRODUCTS[usize::from(a)][usize::from(b)]
}

/// Panics on zero.
#[inline]
pub(crate) fn inv(a: u8) -> u8 {
    assert_ne!(a, 0, "division by zero in GF(256)");
    INVERSES[usize::from(a)]
}

/// Panics if `b` is zero.
#[inline]
pub(crate) fn div(a: u8, b: u8) -> u8 {
    mul(a, inv(b))
}

/// `base` to the power `exponent`, where 0⁰ is 1.
pub(crate) fn pow(base: u8, exponent: usize) -> u8 {
    if base == 0 {
        return u8::from(exponent == 0);
    }
    (0..exponent % 255).fold(1, |power, _| mul(power, base))
}

/// Puts a sparse linear combination in normal form: sorted, each key once, no zero coefficient.
pub(crate) fn collect_terms<K: Ord + Copy>(
    terms: impl IntoIterator<Item = (u8, K)>,
) -> Vec<(u8, K)> {
    let mut terms: Vec<_> = terms.into_iter().collect();
    terms.sort_by_key(|term| term.1);
    terms.dedup_by(|next, kept| {
        let same = next.1 == kept.1;
        if same {
            kept.0 ^= next.0;
        }
        same
    });
    terms.retain(|term| term.0 != 0);
    terms
}

/// The terms of a sparse linear combination, each multiplied by `factor`.
pub(crate) fn scaled<K: Copy>(factor: u8, terms: &[(u8, K)]) -> impl Iterator<Item = (u8, K)> {
    terms
        .iter()
        .map(move |&(coefficient, key)| (mul(factor, coefficient), key))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_generates_the_field_of_0x11d() {
        assert_eq!(pow(2, 8), 0x1d);
        let powers: std::collections::HashSet<u8> = (0..255).map(|e| pow(2, e)).collect();
        assert_eq!(powers.len(), 255);
        assert_eq!((pow(0, 0), pow(0, 255), pow(7, 255)), (1, 0, 1));
    }

    #[test]
    fn division_undoes_multiplication() {
        for a in 0..=255 {
            for b in 1..=255 {
                assert_eq!(div(mul(a, b), b), a);
            }
        }
    }

    #[test]
    fn like_terms_merge_and_cancel() {
        let terms = [(1, 'b'), (5, 'a'), (3, 'b'), (5, 'a'), (0, 'c')];
        assert_eq!(collect_terms(terms), [(2, 'b')]);
    }
}
