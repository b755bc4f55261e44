//! From a solved equation to its covariance: the residual pass and the small-sample factors of Stata's `regress`.

use serde::{Deserialize, Serialize};

use super::basis::Root;
use super::equation::{Equation, Problem, Solution};
use crate::error::{Result, bail};
use crate::estimator::Fit;
use crate::inference::hausman::{Contrast, Influence};
use crate::inference::meat::{Meat, MeatSum, Scheme, clear_cancelled, is_by_individual};
use crate::inference::wald;
use crate::numeric::{Matrix, vector};
use crate::pass::design::Column;
use crate::pass::fourth::Scores;
use crate::pass::{Chunk, Data, Frame, Pass, View, register, sums};
use crate::results::TestResult;
use crate::spec::model::Vcov;

/// What the regressions on one view have in common.
#[derive(Clone)]
pub struct Estimation {
    pub view: View,
    pub root: Root,
    /// Observations.
    pub n: f64,
    pub absorbed: Absorbed,
    pub vcov: Vcov,
    pub small_sample: bool,
    /// The view's scores from fourth moments.
    pub scores: Option<Scores>,
}

/// Degrees of freedom that the view's transformation has used up.
#[derive(Clone, Copy, Default)]
pub struct Absorbed {
    pub residual: f64,
    /// Added to the coefficient count in the factor for clusters: if individuals lie inside clusters, and if not.
    pub nested: f64,
    pub crossed: f64,
}

pub struct Regression {
    pub solution: Solution,
    pub covariance: Matrix,
    /// Over the view's columns; absent for `iid`.
    pub meat: Option<Meat>,
    pub residual_df: f64,
    /// Of t statistics; `None` where the covariance has z statistics.
    pub df: Option<f64>,
    pub vcov: String,
}

/// The residual pass, for any number of equations on one view.
#[derive(Serialize, Deserialize)]
struct Residuals {
    view: View,
    residuals: Vec<Vec<f64>>,
    scheme: Option<Scheme>,
}

sums! {
    struct ResidualSums {
        products: Vec<f64>,
        ssr: f64,
        meat: MeatSum,
    }
}

register!(Residuals);

impl Pass for Residuals {
    type Sum = Vec<ResidualSums>;

    fn add(&self, sums: &mut Self::Sum, chunk: &Chunk) -> Result<()> {
        sums.resize_with(self.residuals.len(), ResidualSums::default);
        self.view.pieces(chunk, |Frame { rows, values }, places| {
            for (sum, combination) in sums.iter_mut().zip(&self.residuals) {
                let residuals = values.apply(&places.pick(combination));
                let weighted = rows.weighted(&residuals);
                sum.ssr += vector::dot(&weighted, &residuals);
                places.add_vector(&mut sum.products, &values.t_apply(&weighted));
                if let Some(scheme) = &self.scheme {
                    scheme.add_at((&mut sum.meat, places), chunk, &rows, &values, &residuals)?;
                }
            }
            Ok(())
        })
    }

    fn check(&self, sums: &Self::Sum) -> Result<()> {
        self.scheme.iter().try_for_each(|scheme| sums.iter().try_for_each(|sum| scheme.check(&sum.meat)))
    }
}

impl Estimation {
    pub fn regress(&self, data: &Data, equation: &Equation, constraints: &[String]) -> Result<Regression> {
        Ok(self.complete(data, vec![equation.solve(&self.root, constraints)?])?.remove(0))
    }

    /// Gives each solution its covariance, with one pass for all of them, or none if the root is enough.
    pub fn complete(&self, data: &Data, solutions: Vec<Solution>) -> Result<Vec<Regression>> {
        solutions.iter().try_for_each(|solution| self.residual_df(solution).map(drop))?;
        if self.vcov == Vcov::Iid && solutions.iter().all(|solution| solution.is_accurate(&self.root)) {
            return solutions.into_iter().map(|solution| self.classical(solution)).collect();
        }
        let scheme = (self.vcov != Vcov::Iid)
            .then(|| Scheme::new(&self.vcov, data, &self.view, self.root.width()))
            .transpose()?;
        if let Some((scheme, sums)) = scheme.as_ref().zip(self.without_a_pass(data, &solutions)) {
            let finish = |(solution, sum)| self.sandwich(solution, scheme.finish(sum)?, &scheme.name);
            return solutions.into_iter().zip(sums).map(finish).collect();
        }
        let residuals = solutions.iter().map(|solution| solution.residual.clone()).collect();
        let sums = data.run(Residuals { view: self.view.clone(), residuals, scheme: scheme.clone() })?;
        let finish = |(mut solution, sum): (Solution, ResidualSums)| {
            solution.refine(&self.root, &sum.products, sum.ssr);
            match &scheme {
                None => self.classical(solution),
                Some(scheme) => self.sandwich(solution, scheme.finish(sum.meat)?, &scheme.name),
            }
        };
        solutions.into_iter().zip(sums).map(finish).collect()
    }

    /// The sums for clusters of individuals, if the fourth moments give them all accurately.
    fn without_a_pass(&self, data: &Data, solutions: &[Solution]) -> Option<Vec<MeatSum>> {
        let scores = self.scores.as_ref().filter(|_| is_by_individual(&self.vcov, data.layout))?;
        let sum = |solution: &Solution| {
            let Problem { regressors, instruments, .. } = &solution.problem;
            // A constraint may leave the residuals a mean, which the moments within individuals do not see.
            let is_plain = solution.free() == regressors.len() as f64 && solution.is_accurate(&self.root);
            let meat = scores.meat(&solution.residual, regressors.tolerance.min(instruments.tolerance));
            meat.filter(|_| is_plain).map(|meat| MeatSum::of_individuals(meat, scores.individuals))
        };
        solutions.iter().map(sum).collect()
    }

    pub fn residual_df(&self, solution: &Solution) -> Result<f64> {
        let (n, used) = (self.n, solution.free() + self.absorbed.residual);
        if n <= used {
            bail!(
                Model,
                "{n} observations leave no residual degrees of freedom for {used} coefficients and effects; use more rows or fewer terms"
            );
        }
        Ok(n - used)
    }

    fn classical(&self, solution: Solution) -> Result<Regression> {
        let residual_df = self.residual_df(&solution)?;
        let covariance = solution.bread().scaled(solution.ssr / residual_df);
        Ok(Regression { solution, covariance, meat: None, residual_df, df: Some(residual_df), vcov: "iid".to_owned() })
    }

    fn sandwich(&self, solution: Solution, meat: Meat, name: &str) -> Result<Regression> {
        let residual_df = self.residual_df(&solution)?;
        let effects = if meat.nests_individuals { self.absorbed.nested } else { self.absorbed.crossed };
        let (factor, df) = match meat.group_factor() {
            Some(factor) => {
                (factor * (self.n - 1.0) / (self.n - solution.free() - effects), meat.groups.map(|groups| groups - 1.0))
            }
            None if self.vcov == Vcov::Pcse => (1.0, None),
            None => (self.n / residual_df, Some(residual_df)),
        };
        let covariance =
            solution.influence().sandwich(&meat.matrix).scaled(if self.small_sample { factor } else { 1.0 });
        Ok(Regression { solution, covariance, meat: Some(meat), residual_df, df, vcov: name.to_owned() })
    }
}

impl Regression {
    /// With z statistics and a covariance that the estimator has worked out itself.
    pub fn with_covariance(covariance: Matrix, solution: Solution, vcov: String) -> Self {
        Self { solution, covariance, meat: None, residual_df: f64::INFINITY, df: None, vcov }
    }

    /// Reports z statistics instead of t.
    pub fn asymptotic(self) -> Self {
        Self { df: None, ..self }
    }

    /// `SSR/d`, in the units of the weights as given.
    pub fn error_variance(&self) -> f64 {
        self.solution.ssr / self.residual_df
    }

    /// That the kept regressors which `is_tested` accepts, by their place, are all zero.
    pub fn test_zero(&self, is_tested: impl Fn(usize, &Column) -> bool) -> TestResult {
        let columns = self.solution.problem.regressors.columns.iter().enumerate();
        let tested: Vec<usize> =
            columns.filter(|(place, column)| is_tested(*place, column)).map(|(place, _)| place).collect();
        if tested.is_empty() {
            return TestResult::unavailable("every term to be tested is collinear with the others");
        }
        let repaired = self.meat.as_ref().and_then(|meat| meat.repaired(&self.covariance));
        wald::all_zero(
            &self.solution.estimates(),
            repaired.as_ref().unwrap_or(&self.covariance),
            &tested,
            tested.len(),
            self.df,
        )
    }

    pub fn contrast(&self, estimation: &Estimation) -> Contrast {
        let (view, residual) = (estimation.view.clone(), self.solution.residual.clone());
        let influence = Influence { view, residual, matrix: self.solution.influence() };
        Contrast { influence, error_variance: self.error_variance(), augmented: None }
    }

    /// Puts the coefficients, their covariance and the test of the model into `fit`.
    pub fn report(&self, fit: &mut Fit) {
        let Solution { problem, constraints, .. } = &self.solution;
        (fit.estimates, fit.covariance) = constraints.impose(&self.solution.estimates(), &self.covariance);
        (fit.terms, fit.omitted) = (problem.regressors.names(), problem.regressors.omitted.clone());
        (fit.vcov, fit.df) = (self.vcov.clone(), self.df);
        if let Some(meat) = &self.meat {
            meat.report(fit);
            let classical = self.solution.bread().scaled(self.error_variance());
            clear_cancelled(fit, &constraints.impose_on(&classical));
        }
        wald::test_model(fit, &problem.regressors.slopes(), &constraints.reported.basis);
    }
}
