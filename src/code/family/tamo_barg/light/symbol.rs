//! GF(65536) as pairs over GF(256): a0 + a1·z with z² = z + 0x20, written a1a0 in hex.

use std::ops::{Add, Div, Mul};

use crate::gf;

const NORM_OF_Z: u8 = 0x20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Symbol(pub u16);

impl Symbol {
    pub const ZERO: Symbol = Symbol(0);
    pub const ONE: Symbol = Symbol(1);

    /// a1. It is zero exactly for the elements of GF(256).
    pub fn trace(self) -> u8 {
        self.0.to_le_bytes()[1]
    }

    pub fn conjugate(self) -> Symbol {
        self + Symbol(self.trace().into())
    }

    pub fn pow(self, exponent: usize) -> Symbol {
        product((0..exponent).map(|_| self))
    }

    /// Multiplication by this symbol, as a matrix from cells (a0, a1) to cells.
    pub fn matrix(self) -> [[u8; 2]; 2] {
        let [a0, a1] = self.0.to_le_bytes();
        [[a0, gf::mul(a1, NORM_OF_Z)], [a1, a0 ^ a1]]
    }
}

impl Add for Symbol {
    type Output = Symbol;

    #[expect(
        clippy::suspicious_arithmetic_impl,
        reason = "the field has characteristic 2"
    )]
    fn add(self, other: Symbol) -> Symbol {
        Symbol(self.0 ^ other.0)
    }
}

impl Mul for Symbol {
    type Output = Symbol;

    fn mul(self, other: Symbol) -> Symbol {
        let [b0, b1] = other.0.to_le_bytes();
        let row = |[c0, c1]: [u8; 2]| gf::mul(c0, b0) ^ gf::mul(c1, b1);
        Symbol(u16::from_le_bytes(self.matrix().map(row)))
    }
}

impl Div for Symbol {
    type Output = Symbol;

    /// Panics if `other` is zero.
    fn div(self, other: Symbol) -> Symbol {
        let [norm, _] = (other * other.conjugate()).0.to_le_bytes();
        self * other.conjugate() * Symbol(gf::inv(norm).into())
    }
}

pub(super) fn product(factors: impl Iterator<Item = Symbol>) -> Symbol {
    factors.fold(Symbol::ONE, Mul::mul)
}

/// The weight of the value at each of `points` in the value at `x` of the polynomial through them.
pub(super) fn interpolation(points: &[Symbol], x: Symbol) -> Vec<Symbol> {
    let weight = |&point: &Symbol| {
        let others = points.iter().filter(|&&other| other != point);
        product(others.map(|&other| (x + other) / (point + other)))
    };
    points.iter().map(weight).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_nonzero_symbol_has_an_inverse() {
        assert_eq!(Symbol(0x100).pow(2), Symbol(0x120));
        for symbol in (1..=u16::MAX).map(Symbol) {
            assert_eq!(Symbol::ONE / symbol * symbol, Symbol::ONE);
        }
    }
}
