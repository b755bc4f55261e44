//! Linear equations side by side, as one set of moments and one vector of coefficients.

use std::ops::Range;

use crate::error::Result;
use crate::estimator::Fit;
use crate::estimator::gmm::efficient::{Efficient, Weighted};
use crate::estimator::gmm::scores::{MomentCovariance, Scores};
use crate::estimator::linear::basis::{Centring, Constraints};
use crate::estimator::linear::equation::Problem;
use crate::estimator::linear::regression::Estimation;
use crate::inference::wald;
use crate::numeric::linear_gmm::{Moments, Step};
use crate::numeric::{Matrix, vector};
use crate::pass::Data;
use crate::spec::hypothesis::Names;

pub struct Stacked<'a> {
    data: &'a Data<'a>,
    pub estimation: Estimation,
    pub problems: Vec<Problem>,
    /// Each equation's are in the orthonormal basis of its instruments.
    pub moments: Moments,
    centring: Centring,
    pub constraints: Constraints,
    omitted: Vec<String>,
}

impl<'a> Stacked<'a> {
    pub fn new(
        data: &'a Data<'a>,
        estimation: Estimation,
        problems: Vec<Problem>,
        constraints: &[String],
    ) -> Result<Self> {
        let parts = || problems.iter().map(|problem| &problem.moments);
        let (count, size) = parts().fold((0, 0), |(l, k), part| (l + part.outcome.len(), k + part.names.len()));
        let what = format!("{count} moments of {size} coefficients");
        data.claim_sum(3 * size * (count + size), &what, "use fewer equations or terms")?;
        let moments = Moments {
            regressors: Matrix::block_diagonal(&parts().map(|part| part.regressors.clone()).collect::<Vec<_>>()),
            outcome: parts().flat_map(|part| part.outcome.clone()).collect(),
            floors: parts().flat_map(|part| part.floors.clone()).collect(),
            names: parts().flat_map(|part| part.names.clone()).collect(),
        };
        let omitted: Vec<String> = problems.iter().flat_map(|problem| problem.regressors.omitted.clone()).collect();
        let centring = Centring::stacked(&problems.iter().map(|problem| problem.centring.clone()).collect::<Vec<_>>());
        let constraints = centring.constraints(Names { kept: &moments.names, omitted: &omitted }, constraints)?;
        Ok(Self { data, estimation, problems, moments, centring, constraints, omitted })
    }

    /// Each equation with the places of its coefficients.
    pub fn equations(&self) -> impl Iterator<Item = (&Problem, Range<usize>)> {
        self.problems.iter().scan(0, |end, problem| {
            let start = std::mem::replace(end, *end + problem.regressors.len());
            Some((problem, start..*end))
        })
    }

    /// Two-stage least squares with equal weights on the equations, under the constraints.
    pub fn first_step(&self) -> Result<Step> {
        self.moments.solve(None, &self.constraints.centred)
    }

    /// A column for each equation: its residual's weights on the view's columns.
    pub fn residuals(&self, step: &Step) -> Matrix {
        let residuals = self.equations().map(|(problem, places)| problem.residual(&step.coefficients[places]));
        Matrix::from_columns(self.estimation.root.width(), residuals)
    }

    /// `E'E`, in the units of the weights as given.
    pub fn residual_products(&self, step: &Step) -> Matrix {
        self.estimation.root.matrix.times(&self.residuals(step)).gram()
    }

    /// An outcome's sum of squares: about its mean, if its equation has an intercept.
    pub fn total_squares(&self, equation: usize) -> f64 {
        let (problem, root) = (&self.problems[equation], &self.estimation.root.matrix);
        let (outcome, constant) = (root.apply(&problem.outcome), root.col(0));
        let mean = vector::dot(&outcome, constant) / vector::squared_norm(constant);
        vector::squared_norm(&vector::combined(
            &outcome,
            if problem.regressors.centred { -mean } else { 0.0 },
            constant,
        ))
    }

    /// The covariance of each equation's instruments times its column of `residuals`.
    pub fn moment_covariance(&self, residuals: &Matrix) -> Result<MomentCovariance> {
        let Estimation { view, root, n, vcov, .. } = &self.estimation;
        let instruments = self.problems.iter().map(|problem| problem.instruments.orthonormal.clone()).collect();
        let residuals = residuals.columns().map(<[f64]>::to_vec).collect();
        Scores { view: view.clone(), instruments, residuals }.covariance(self.data, vcov, root, *n)
    }

    /// Reports efficient GMM. `at_first` is the covariance of the moments at the first step, if it is known.
    pub fn efficient_gmm(&self, at_first: Option<Matrix>, iterate: bool, fit: &mut Fit) -> Result<Step> {
        let first = self.first_step()?;
        let at_first = at_first.map_or_else(|| self.covariance(&first).map(|it| it.matrix), Ok)?;
        let efficient = Efficient::new(self, first, &at_first, iterate)?;
        efficient.report(fit, |fit, covariance| self.report(fit, &efficient.step, &covariance));
        self.test_slopes(fit);
        Ok(efficient.step)
    }

    /// Puts a step's coefficients into `fit`, given the covariance of the centred ones.
    pub fn report(&self, fit: &mut Fit, step: &Step, covariance: &Matrix) {
        (fit.terms, fit.omitted) = (self.moments.names.clone(), self.omitted.clone());
        let estimates = self.centring.reported(&step.coefficients);
        (fit.estimates, fit.covariance) =
            self.constraints.impose(&estimates, &self.centring.matrix.sandwich(covariance));
    }

    pub fn test_slopes(&self, fit: &mut Fit) {
        let slopes = self.equations().flat_map(|(problem, places)| places.skip(problem.regressors.centred.into()));
        wald::test_model(fit, &slopes.collect::<Vec<_>>(), &self.constraints.reported.basis);
    }
}

impl Weighted for Stacked<'_> {
    fn minimise(&self, whitener: &Matrix, _: &Step) -> Result<Step> {
        self.moments.solve(Some(whitener), &self.constraints.centred)
    }

    fn covariance(&self, step: &Step) -> Result<MomentCovariance> {
        self.moment_covariance(&self.residuals(step))
    }
}
