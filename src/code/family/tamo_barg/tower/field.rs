//! The paper's field, GF(256)(β_0, β_1, ...), in which each rack's β has a prime degree of its own.
//!
//! A symbol has one cell for each product of powers of the β. Each rack is an *axis*, whose digit in
//! a cell's number is the power of its β. An element made of one or two β acts along only their axes,
//! and so is a small matrix.

use crate::code::engine::{Builder, Value};
use crate::gf::Matrix;

/// For each β of degree d, β^d in its lower powers.
const MODULI: [&[u8]; 5] = [
    &[0x20, 1],
    &[1, 1, 0],
    &[1, 0, 1, 0, 0],
    &[1, 1, 0, 0, 0, 0, 0],
    &[1, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0],
];
pub(super) const MAX_AXES: usize = MODULI.len();

/// The paper's w_i.
pub(super) fn degree(axis: usize) -> usize {
    MODULI[axis].len()
}

/// The cells of a symbol with so many axes, which is also the place value of the next.
pub(super) fn cells(axes: usize) -> usize {
    (0..axes).map(degree).product()
}

pub(super) type Symbol = Vec<Value>;

/// A linear map of symbols along some axes, such as the multiplication by an element.
#[derive(Clone)]
pub(super) struct Factor {
    axes: Vec<usize>,
    /// For each row or column, what its digits add to a cell's number.
    offsets: Vec<usize>,
    pub matrix: Matrix,
}

impl Factor {
    /// `entry` is asked by those offsets. Along one axis, `along` is simpler.
    fn new(axes: Vec<usize>, entry: impl Fn(usize, usize) -> u8) -> Factor {
        let offsets = axes.iter().fold(vec![0], |lower: Vec<usize>, &axis| {
            let with = |digit: usize| lower.iter().map(move |it| it + digit * cells(axis));
            (0..degree(axis)).flat_map(with).collect()
        });
        let size = offsets.len();
        Factor {
            matrix: Matrix::from_fn(size, size, |row, column| {
                entry(offsets[row], offsets[column])
            }),
            axes,
            offsets,
        }
    }

    /// `entry` is asked by row and column.
    pub fn along(axis: usize, entry: impl Fn(usize, usize) -> u8) -> Factor {
        let place = cells(axis);
        Factor::new(vec![axis], |to, from| entry(to / place, from / place))
    }

    pub fn scalar(value: u8) -> Factor {
        Factor::new(Vec::new(), |_, _| value)
    }

    pub fn beta(axis: usize) -> Factor {
        Factor::along(axis, |row, column| match column + 1 == degree(axis) {
            true => MODULI[axis][row],
            false => u8::from(row == column + 1),
        })
    }

    /// A cell's row or column, and its number without the digits of these axes.
    fn locate(&self, index: usize) -> (usize, usize) {
        let append =
            |row: usize, &axis: &usize| row * degree(axis) + index / cells(axis) % degree(axis);
        let row = self.axes.iter().rev().fold(0, append);
        (row, index - self.offsets[row])
    }

    /// The same map as a matrix along more axes.
    fn widened(&self, other: &Factor) -> Factor {
        let mut axes = [&self.axes[..], &other.axes].concat();
        axes.sort_unstable();
        axes.dedup();
        Factor::new(axes, |to, from| {
            match (self.locate(to), self.locate(from)) {
                ((row, rest), (column, same)) if rest == same => self.matrix[(row, column)],
                _ => 0,
            }
        })
    }

    pub fn plus(&self, other: &Factor) -> Factor {
        let (ours, theirs) = (self.widened(other), other.widened(self));
        let size = ours.offsets.len();
        let sum =
            |row: usize, column: usize| ours.matrix[(row, column)] ^ theirs.matrix[(row, column)];
        Factor {
            matrix: Matrix::from_fn(size, size, sum),
            ..theirs
        }
    }

    pub fn times(&self, other: &Factor) -> Factor {
        let ours = self.widened(other);
        Factor {
            matrix: ours.matrix.times(&other.widened(self).matrix),
            ..ours
        }
    }

    pub fn pow(&self, exponent: usize) -> Factor {
        (0..exponent).fold(Factor::scalar(1).widened(self), |power, _| {
            power.times(self)
        })
    }

    /// Panics for zero.
    pub fn inverse(&self) -> Factor {
        Factor {
            matrix: self.matrix.inverse().expect("this is a field"),
            ..self.clone()
        }
    }

    /// The trace of an element along one axis onto the field without that axis.
    pub fn trace(&self) -> u8 {
        (0..self.offsets.len()).fold(0, |sum, it| sum ^ self.matrix[(it, it)])
    }

    /// Cell `index` of the product with a symbol.
    pub fn terms<T: Copy>(&self, symbol: &[T], index: usize) -> impl Iterator<Item = (u8, T)> {
        let (row, rest) = self.locate(index);
        let entries = self.matrix.row(row).iter().zip(&self.offsets);
        entries
            .filter(|it| *it.0 != 0)
            .map(move |(&c, offset)| (c, symbol[rest + offset]))
    }
}

/// Where a symbol is computed.
#[derive(Clone, Copy)]
pub(super) enum Site {
    Helper,
    Combiner,
}

impl Site {
    /// A sum of at least one product.
    pub fn sum(self, builder: &mut Builder, products: &[(&Factor, &Symbol)]) -> Symbol {
        let cell = |index: usize| {
            let terms = products
                .iter()
                .flat_map(|(factor, symbol)| factor.terms(symbol, index));
            match self {
                Site::Helper => builder.helper_sum(terms),
                Site::Combiner => builder.sum(terms),
            }
        };
        (0..products[0].1.len()).map(cell).collect()
    }
}

/// A polynomial in Newton's form, whose every step involves only two points and so two axes.
pub(super) struct Polynomial {
    points: Vec<Factor>,
    differences: Vec<Symbol>,
}

impl Polynomial {
    /// Through at least one point, each with its value.
    pub fn through(builder: &mut Builder, known: Vec<(Factor, Symbol)>) -> Polynomial {
        let (points, mut differences): (Vec<Factor>, Vec<Symbol>) = known.into_iter().unzip();
        let one = Factor::scalar(1);
        for done in 0..points.len() {
            for later in done + 1..points.len() {
                let both = [(&one, &differences[later]), (&one, &differences[done])];
                let rise = Site::Combiner.sum(builder, &both);
                let per_run = points[later].plus(&points[done]).inverse();
                differences[later] = Site::Combiner.sum(builder, &[(&per_run, &rise)]);
            }
        }
        Polynomial {
            points,
            differences,
        }
    }

    pub fn at(&self, builder: &mut Builder, x: &Factor) -> Symbol {
        let mut steps = self.points.iter().zip(&self.differences).rev();
        let (highest, one) = (steps.next().expect("it has a point").1, Factor::scalar(1));
        steps.fold(highest.clone(), |value, (point, difference)| {
            Site::Combiner.sum(builder, &[(&one, difference), (x, &value), (point, &value)])
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With a prime degree, that makes a modulus irreducible, and y generate what β does.
    #[test]
    fn each_y_has_its_degree() {
        let to_the_256th = |x: Factor| (0..8).fold(x, |power, _| power.times(&power));
        for (axis, fibre) in (0..MAX_AXES).flat_map(|axis| [(axis, 1), (axis, 3), (axis, 5)]) {
            let y = Factor::beta(axis).pow(fibre);
            assert!(to_the_256th(y.clone()).plus(&y).matrix.inverse().is_some());
            let around = (0..degree(axis)).fold(y.clone(), |power, _| to_the_256th(power));
            assert_eq!(around.matrix, y.matrix);
        }
    }
}
