//! Heckman's two steps: a probit, then least squares on `W = [X m]` with its inverse Mills ratio `m`.
//!
//! With `δ = m(m + z'γ)`, `Δ = diag δ`, `F = W'ΔZ` and `V` the probit's covariance, `σ² = e'e/n + λ² mean δ`,
//! `ρ = λ/σ`, and the covariance is `(W'W)⁻¹ [σ²W'W − λ²W'ΔW + λ²FVF'] (W'W)⁻¹`. Greene (1981), *Econometrica* 49.

use super::binary::Binary;
use super::prelude::*;
use crate::estimator::likelihood::kernel::Noise;
use crate::estimator::likelihood::objective::Position;
use crate::estimator::likelihood::parameters::{Link, Parameters};
use crate::inference::wald;
use crate::numeric::factor::Cholesky;
use crate::numeric::{Matrix, normal, vector};
use crate::pass::{Chunk, Merge, Pass, register};

/// Sums the cross-products of `[X m Z y 1]` over the selected rows: as they are, and weighted by `δ`.
#[derive(Serialize, Deserialize)]
struct MillsProducts(Position);

register!(MillsProducts);

impl Pass for MillsProducts {
    type Sum = [Matrix; 2];

    fn add(&self, sums: &mut [Matrix; 2], chunk: &Chunk) -> Result<()> {
        let batch = self.0.structure.batch(chunk, &self.0.point)?;
        let (selected, [_, ratios, curvatures]) = (&batch.responses[0], normal::ln_cdf_all(&batch.indices[0]));
        let seen = batch.responses[1].iter().zip(selected).map(|(y, selected)| if *selected == 1.0 { *y } else { 0.0 });
        let (seen, [probit, outcome]): (Vec<f64>, _) =
            (seen.collect(), [0, 1].map(|index| &batch.regressors[index].values));
        let columns = outcome.columns().chain([&ratios[..]]).chain(probit.columns()).chain([&seen[..], selected]);
        let (columns, weights) = (Matrix::from_columns(seen.len(), columns), batch.rows.weighted(selected));
        let deltas = weights.iter().zip(curvatures).map(|(weight, curvature)| -weight * curvature).collect();
        sums.merge([weights.into_owned(), deltas].map(|weights| columns.scaled_rows(&weights).t_times(&columns)));
        Ok(())
    }
}

pub fn estimate(study: &Study, outcome: Block, selection: Block) -> Result<Fit> {
    let (slopes, gammas) = (outcome.start.len(), selection.start.len());
    let problem = study.problem(vec![selection.clone(), outcome.clone()], pooled(Binary(Noise::Normal)))?;
    let probit = study.maximise(&problem.holding(&Vec::from_iter(gammas..gammas + slopes)))?;
    let information = probit.evaluation.information(&probit.problem.restriction()?);
    let first_step = Cholesky::skipping(&information, |_| 0.0).inverse();

    let [plain, by_delta] = study.data.run(MillsProducts(problem.at(&probit.point)))?;
    let (w, z) = (Vec::from_iter(0..=slopes), Vec::from_iter(slopes + 1..=slopes + gammas));
    let (y, one) = (slopes + gammas + 1, slopes + gammas + 2);
    let Some(normal_equations) = Cholesky::with_tolerance(&plain.pick(&w), 1e-11) else {
        bail!(
            Model,
            "the inverse Mills ratio is collinear with the outcome's regressors; add to `selection` a variable that `formula` leaves out"
        );
    };
    let target = vector::pick(plain.col(y), &w);
    let second_step = normal_equations.solve(&target);
    let (lambda, squares) = (second_step[slopes], plain[(y, y)] - vector::dot(&second_step, &target));
    let variance = (squares + lambda * lambda * by_delta[(one, one)]) / plain[(one, one)];

    // The second step's estimates move by λ(W'W)⁻¹F for each unit of error in γ.
    let bread = normal_equations.inverse();
    let pull = bread.times(&by_delta.pick_rows(&w).pick_columns(&z)).scaled(lambda);
    let mut covariance = Matrix::stacked(gammas, &[pull, Matrix::identity(gammas)]).sandwich(&first_step);
    covariance.add_block(0, 0, variance, &bread);
    covariance.add_block(0, 0, -lambda * lambda, &bread.sandwich(&by_delta.pick(&w)));

    let parameters =
        Parameters::new(vec![outcome, Block::constant("lambda", Link::Identity, 0.0, &study.root), selection]);
    let (estimates, slopes) = parameters.coefficients(&[&second_step, &probit.point[..gammas]].concat());
    let mut fit =
        Fit { estimates, covariance: slopes.sandwich(&covariance), vcov: "iid".to_owned(), ..study.start_fit() };
    (fit.terms, fit.omitted) = (parameters.names.clone(), parameters.omitted.clone());
    wald::test_model(&mut fit, &parameters.slopes(), &Matrix::identity(parameters.len()));
    report_errors(&mut fit, variance.sqrt(), lambda).map(|()| fit)
}

fn report_errors(fit: &mut Fit, sigma: f64, lambda: f64) -> Result<()> {
    let rho = lambda / sigma;
    fit.stat("sigma", sigma);
    fit.stat("rho", rho);
    if fit.covariance.diagonal().iter().any(|variance| *variance <= 0.0) {
        bail!(
            Model,
            "the two-step estimate of `rho` is {rho:.3}, past its boundary, and makes a variance negative; use `method: mle`"
        );
    } else if rho.abs() >= 1.0 {
        fit.warn(format!(
            "the two-step estimate of rho is {rho:.3}, past its boundary, so the standard errors are unreliable"
        ));
    }
    Ok(())
}
