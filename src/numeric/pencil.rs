//! The sparse symmetric matrices `I + a(W + W') + bW'W`, factorised for many `a` and `b` with one ordering.
//!
//! Supernodal Cholesky after a minimum-degree ordering: Davis (2006), *Direct Methods for Sparse Linear Systems*.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::SupernodalThreshold;
use faer::sparse::linalg::cholesky::supernodal::SupernodalLltRef;
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, LltRef, SymbolicCholesky, SymbolicCholeskyRaw, factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMat};
use faer::{Conj, Mat, Par, Side};

use super::compressed::Compressed;
use crate::error::{Result, fault};

/// An entry's place and its two terms, then its value and the factorisation's own copy of it.
const ENTRY_BYTES: usize = 48;
const ROW_BYTES: usize = 160;

pub struct Pencil {
    /// The upper triangle.
    pattern: SymbolicSparseColMat<usize>,
    /// Of `W + W'` and of `W'W`.
    terms: Vec<[f64; 2]>,
    symbolic: SymbolicCholesky<usize>,
}

pub struct Factor<'a> {
    symbolic: &'a SymbolicCholesky<usize>,
    /// One column. faer aligns it, so that its kernels add in the same order on every run.
    values: Mat<f64>,
}

impl Pencil {
    /// Without `with_square`, `b` must be zero, and the factor is several times smaller. `claim` hears the bytes
    /// needed before they are taken.
    pub fn new(matrix: &Compressed, with_square: bool, claim: &dyn Fn(usize) -> Result<()>) -> Result<Self> {
        let size = matrix.size();
        let mut columns = Columns::new(matrix, with_square);
        let count: usize = (0..size).map(|col| columns.gather(col).count()).sum();
        let held = count * ENTRY_BYTES + size * ROW_BYTES;
        claim(held)?;

        let (mut starts, mut rows, mut terms) = (vec![0], Vec::with_capacity(count), Vec::with_capacity(count));
        for col in 0..size {
            for (row, entry) in columns.gather(col) {
                rows.push(row);
                terms.push(entry);
            }
            starts.push(rows.len());
        }
        let pattern = SymbolicSparseColMat::new_checked(size, size, starts, None, rows);
        let supernodal_flop_ratio_threshold = SupernodalThreshold::FORCE_SUPERNODAL;
        let settings = CholeskySymbolicParams { supernodal_flop_ratio_threshold, ..Default::default() };
        let symbolic = factorize_symbolic_cholesky(pattern.as_ref(), Side::Upper, Default::default(), settings)
            .map_err(|cause| fault!(Model, "the sparse factorisation is too large for this machine: {cause}"))?;
        let scratch = symbolic.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default());
        claim(held + symbolic.len_val() * size_of::<f64>() + scratch.size_bytes())?;
        Ok(Self { pattern, terms, symbolic })
    }

    /// `None` unless the matrix is positive definite.
    pub fn factorise(&self, a: f64, b: f64) -> Option<Factor<'_>> {
        let mut entries: Vec<f64> = self.terms.iter().map(|[sum, square]| a * sum + b * square).collect();
        self.pattern.col_ptr()[1..].iter().for_each(|end| entries[end - 1] += 1.0);
        let (symbolic, mut values) = (&self.symbolic, Mat::zeros(self.symbolic.len_val(), 1));
        let mut scratch = MemBuffer::new(symbolic.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default()));
        let (matrix, stack) = (SparseColMatRef::new(self.pattern.as_ref(), &entries), MemStack::new(&mut scratch));
        let (target, plain) = (values.col_as_slice_mut(0), Default::default());
        symbolic.factorize_numeric_llt(target, matrix, Side::Upper, plain, Par::Seq, stack, Default::default()).ok()?;
        Some(Factor { symbolic, values })
    }
}

impl Factor<'_> {
    /// Summed with compensation (Kahan 1965), since its differences serve as derivatives.
    pub fn log_determinant(&self) -> f64 {
        let (mut sum, mut lost) = (0.0, 0.0);
        let mut add = |pivot: f64| {
            let term = 2.0 * pivot.ln() - lost;
            let next = sum + term;
            (lost, sum) = ((next - sum) - term, next);
        };
        let values = self.values.col_as_slice(0);
        match self.symbolic.raw() {
            SymbolicCholeskyRaw::Supernodal(symbolic) => {
                let factor = SupernodalLltRef::new(symbolic, values);
                for block in (0..symbolic.n_supernodes()).map(|node| factor.supernode(node).val()) {
                    (0..block.ncols()).for_each(|col| add(block[(col, col)]));
                }
            }
            SymbolicCholeskyRaw::Simplicial(symbolic) => {
                symbolic.col_ptr()[..symbolic.ncols()].iter().for_each(|&start| add(values[start]));
            }
        }
        sum
    }

    pub fn solve(&self, target: &[f64]) -> Vec<f64> {
        let mut solution = Mat::from_fn(target.len(), 1, |row, _| target[row]);
        let mut scratch = MemBuffer::new(self.symbolic.solve_in_place_scratch::<f64>(1, Par::Seq));
        let factor = LltRef::new(self.symbolic, self.values.col_as_slice(0));
        factor.solve_in_place_with_conj(Conj::No, solution.as_mut(), Par::Seq, MemStack::new(&mut scratch));
        solution.col_as_slice(0).to_vec()
    }
}

/// Builds the upper triangle one column at a time.
struct Columns<'a> {
    matrix: &'a Compressed,
    transposed: Compressed,
    with_square: bool,
    sums: Vec<Option<[f64; 2]>>,
    rows: Vec<usize>,
}

impl<'a> Columns<'a> {
    fn new(matrix: &'a Compressed, with_square: bool) -> Self {
        Self { matrix, transposed: matrix.transposed(), with_square, sums: vec![None; matrix.size()], rows: Vec::new() }
    }

    /// The rows in ascending order, so the diagonal last, each with its two terms.
    fn gather(&mut self, col: usize) -> impl Iterator<Item = (usize, [f64; 2])> {
        let Self { matrix, transposed, with_square, sums, rows } = self;
        rows.drain(..).for_each(|row| sums[row] = None);
        let mut add = |row: usize, term: usize, value: f64| {
            if row <= col {
                let first_met = || {
                    rows.push(row);
                    [0.0; 2]
                };
                sums[row].get_or_insert_with(first_met)[term] += value;
            }
        };
        add(col, 0, 0.0);
        matrix.row(col).chain(transposed.row(col)).for_each(|(row, value)| add(row, 0, value));
        for (between, weight) in transposed.row(col).filter(|_| *with_square) {
            matrix.row(between).for_each(|(row, value)| add(row, 1, weight * value));
        }
        rows.sort_unstable();
        rows.iter().map(|&row| (row, sums[row].unwrap_or_default()))
    }
}
