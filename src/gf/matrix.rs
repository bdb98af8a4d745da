//! Small dense matrices over GF(256). They build plans and never touch stored bytes.

use std::ops::{Index, IndexMut};

use super::{inv, mul};

/// Indexed by `(row, column)`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Matrix {
    rows: usize,
    columns: usize,
    entries: Vec<u8>,
}

impl Matrix {
    pub fn from_fn(rows: usize, columns: usize, mut entry: impl FnMut(usize, usize) -> u8) -> Self {
        let entries = (0..rows * columns)
            .map(|i| entry(i / columns, i % columns))
            .collect();
        Self {
            rows,
            columns,
            entries,
        }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn columns(&self) -> usize {
        self.columns
    }

    pub fn row(&self, row: usize) -> &[u8] {
        &self.entries[row * self.columns..][..self.columns]
    }

    pub fn rank(&self) -> usize {
        self.clone().reduce(0..self.columns).len()
    }

    /// Reads the rows as parity checks, and expresses every column that the `known` ones determine.
    ///
    /// Gives each such column with its `(coefficient, known column)` terms. Where more is known
    /// than needed, the columns late in `known` are the ones left out.
    pub fn express(&self, known: &[usize]) -> Vec<(usize, Vec<(u8, usize)>)> {
        let mut is_known = vec![false; self.columns];
        known.iter().for_each(|&column| is_known[column] = true);
        let unknown = (0..self.columns).filter(|&column| !is_known[column]);
        let mut reduced = self.clone();
        let pivots = reduced.reduce(unknown.chain(known.iter().rev().copied()));

        let formula = |(row, pivot): (usize, usize)| {
            let terms = reduced.row(row).iter().copied().zip(0..);
            let terms: Vec<_> = terms
                .filter(|&(c, column)| c != 0 && column != pivot)
                .collect();
            let determined = !is_known[pivot] && terms.iter().all(|term| is_known[term.1]);
            determined.then_some((pivot, terms))
        };
        pivots.into_iter().enumerate().filter_map(formula).collect()
    }

    /// Gauss-Jordan elimination, trying `columns` in order. Returns the pivot column of each row.
    fn reduce(&mut self, columns: impl Iterator<Item = usize>) -> Vec<usize> {
        let width = self.columns;
        let mut pivots = Vec::with_capacity(self.rows);
        for column in columns {
            let top = pivots.len();
            let Some(found) = (top..self.rows).find(|&row| self[(row, column)] != 0) else {
                continue;
            };
            (0..width).for_each(|c| self.entries.swap(top * width + c, found * width + c));
            let (above, rest) = self.entries.split_at_mut(top * width);
            let (pivot_row, below) = rest.split_at_mut(width);
            let scale = inv(pivot_row[column]);
            pivot_row
                .iter_mut()
                .for_each(|entry| *entry = mul(scale, *entry));
            for row in above.chunks_mut(width).chain(below.chunks_mut(width)) {
                let factor = row[column];
                if factor != 0 {
                    row.iter_mut()
                        .zip(&*pivot_row)
                        .for_each(|(a, &b)| *a ^= mul(factor, b));
                }
            }
            pivots.push(column);
        }
        pivots
    }

    pub fn identity(size: usize) -> Self {
        Self::from_fn(size, size, |row, column| u8::from(row == column))
    }

    pub fn times(&self, right: &Self) -> Self {
        assert_eq!(self.columns, right.rows);
        Self::from_fn(self.rows, right.columns, |row, column| {
            (0..self.columns).fold(0, |sum, i| sum ^ mul(self[(row, i)], right[(i, column)]))
        })
    }

    /// Some X with `self` · X = `right`, if there is one.
    pub fn solve(&self, right: &Self) -> Option<Self> {
        assert_eq!(self.rows, right.rows);
        let split = self.columns;
        let mut both = Self::from_fn(self.rows, split + right.columns, |row, column| {
            if column < split {
                self[(row, column)]
            } else {
                right[(row, column - split)]
            }
        });
        let pivots = both.reduce(0..both.columns);
        if pivots.iter().any(|&pivot| pivot >= split) {
            return None;
        }
        Some(Self::from_fn(split, right.columns, |unknown, column| {
            pivots
                .binary_search(&unknown)
                .map_or(0, |row| both[(row, split + column)])
        }))
    }

    /// `None` if the matrix is singular.
    pub fn inverse(&self) -> Option<Self> {
        assert_eq!(self.rows, self.columns);
        self.solve(&Self::identity(self.rows))
    }
}

impl Index<(usize, usize)> for Matrix {
    type Output = u8;

    fn index(&self, (row, column): (usize, usize)) -> &u8 {
        &self.row(row)[column]
    }
}

impl IndexMut<(usize, usize)> for Matrix {
    fn index_mut(&mut self, (row, column): (usize, usize)) -> &mut u8 {
        &mut self.entries[row * self.columns..][..self.columns][column]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_matrix_inverts_exactly_at_full_rank() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut singular = 0;
        for _ in 0..300 {
            let matrix = Matrix::from_fn(4, 4, |_, _| rng.u8(..3));
            let inverse = matrix.inverse();
            assert_eq!(inverse.is_some(), matrix.rank() == 4);
            match inverse {
                Some(inverse) => assert_eq!(inverse.times(&matrix), Matrix::identity(4)),
                None => singular += 1,
            }
        }
        assert!((1..300).contains(&singular));
    }

    #[test]
    fn consistent_systems_of_any_shape_are_solved() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..300 {
            let left = Matrix::from_fn(rng.usize(1..6), rng.usize(1..6), |_, _| rng.u8(..3));
            let right = left.times(&Matrix::from_fn(left.columns(), 2, |_, _| rng.u8(..)));
            assert_eq!(left.times(&left.solve(&right).unwrap()), right);
        }
    }

    #[test]
    fn express_gives_only_what_is_determined_from_the_first_known() {
        // x0 = x1 = x2, and x0 = x3 + x4.
        let rows = [[1, 1, 0, 0, 0], [0, 1, 1, 0, 0], [1, 0, 0, 1, 1]];
        let checks = Matrix::from_fn(3, 5, |row, column| rows[row][column]);
        assert_eq!(checks.express(&[2, 1]), [(0, vec![(1, 2)])]);
        assert_eq!(checks.express(&[3]), []);
    }
}
