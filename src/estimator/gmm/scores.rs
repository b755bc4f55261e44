//! The covariance `S` of moments that are instruments times residuals, stacked over equations.

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::estimator::linear::basis::Root;
use crate::inference::meat::{Meat, MeatSum, Scheme};
use crate::numeric::{Matrix, vector};
use crate::pass::{Chunk, Data, Pass, View, register};
use crate::spec::model::Vcov;

/// For each equation, weights on the columns of a view.
#[derive(Serialize, Deserialize)]
pub struct Scores {
    pub view: View,
    pub instruments: Vec<Matrix>,
    pub residuals: Vec<Vec<f64>>,
}

pub struct MomentCovariance {
    /// Neither centred nor scaled by any small-sample factor.
    pub matrix: Matrix,
    /// What it would be for independent errors of one variance.
    pub classical: Matrix,
    /// In words.
    pub name: String,
    /// Absent for `iid`.
    pub meat: Option<Meat>,
}

#[derive(Serialize, Deserialize)]
struct ScoreProducts {
    scores: Scores,
    scheme: Scheme,
}

register!(ScoreProducts);

impl Pass for ScoreProducts {
    type Sum = MeatSum;

    fn add(&self, sum: &mut MeatSum, chunk: &Chunk) -> Result<()> {
        let Scores { view, instruments, residuals } = &self.scores;
        let frame = view.frame(chunk)?;
        let of_equation = |(instruments, residual): (&Matrix, &Vec<f64>)| {
            frame.values.times(instruments).scaled_rows(&frame.values.apply(residual))
        };
        let parts: Vec<Matrix> = instruments.iter().zip(residuals).map(of_equation).collect();
        let rows = frame.rows.len();
        self.scheme.add(sum, chunk, &frame.rows, &Matrix::beside(rows, &parts), &vec![1.0; rows])
    }

    fn check(&self, sum: &MeatSum) -> Result<()> {
        self.scheme.check(sum)
    }
}

/// Refuses so many moments that their covariance would not fit in memory.
pub fn claim_moments(data: &Data, count: usize) -> Result<()> {
    let what = format!("the covariance of {count} moments");
    data.claim_sum(3 * count * count, &what, "use fewer instruments or equations")
}

impl Scores {
    /// One pass, or none for `iid`, which needs only the view's `root` and its `n` observations.
    pub fn covariance(self, data: &Data, vcov: &Vcov, root: &Root, n: f64) -> Result<MomentCovariance> {
        let width = self.instruments.iter().map(Matrix::cols).sum();
        claim_moments(data, width)?;
        let classical = self.homoskedastic(root, n);
        if *vcov == Vcov::Iid {
            return Ok(MomentCovariance { matrix: classical.clone(), classical, name: "iid".to_owned(), meat: None });
        }
        let scheme = Scheme::new(vcov, data, &self.view, width)?;
        let meat = scheme.finish(data.run(ScoreProducts { scores: self, scheme: scheme.clone() })?)?;
        Ok(MomentCovariance { matrix: meat.matrix.clone(), classical, name: scheme.name, meat: Some(meat) })
    }

    /// Block `(j, k)` is `σ_jk Z_j'Z_k`, with `σ_jk = e_j'e_k / n`.
    fn homoskedastic(&self, root: &Root, n: f64) -> Matrix {
        let residuals: Vec<Vec<f64>> = self.residuals.iter().map(|residual| root.matrix.apply(residual)).collect();
        let errors =
            Matrix::from_fn(residuals.len(), residuals.len(), |j, k| vector::dot(&residuals[j], &residuals[k]));
        let equations = self.instruments.iter().enumerate();
        let equation: Vec<usize> = equations.flat_map(|(number, part)| vec![number; part.cols()]).collect();
        let gram = root.matrix.times(&Matrix::beside(root.width(), &self.instruments)).gram();
        Matrix::from_fn(gram.rows(), gram.cols(), |row, col| {
            gram[(row, col)] * errors[(equation[row], equation[col])] / n
        })
    }
}
