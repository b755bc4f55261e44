//! From a maximum to a fit: the covariance, the coefficients on their natural scale, and the statistics.
//!
//! With `H` the observed Hessian and `s` the units' scores, `iid` is `(−H)⁻¹`, `opg` is `(Σ ss')⁻¹`, and `robust` and
//! `cluster` are `H⁻¹ (Σ ss') H⁻¹ × G/(G − 1)` over `G` units or clusters, as in Stata's `ml`.

use super::compare::Maximised;
use super::margins::Quantity;
use super::parameters::Link;
use super::plan::Units;
use super::search::{Maximum, Tested};
use super::study::Study;
use crate::error::{Result, fault};
use crate::estimator::Fit;
use crate::estimator::linear::basis::Constraints;
use crate::inference::meat::{Meat, clear_cancelled};
use crate::inference::{table, wald};
use crate::numeric::Matrix;
use crate::numeric::factor::Cholesky;
use crate::numeric::restriction::Restriction;
use crate::results::TestResult;
use crate::spec::model::Vcov;

/// The covariance of the parameters that the search moved.
struct Covariance {
    matrix: Matrix,
    name: String,
    /// With the inverse of the information.
    meat: Option<(Meat, Matrix)>,
}

impl Study<'_> {
    /// `quantities` are what margins and fitted values are of.
    pub fn report(&self, mut maximum: Maximum, quantities: &[Quantity]) -> Result<Fit> {
        let restriction = maximum.problem.restriction()?;
        let covariance = self.covariance(&mut maximum, &restriction)?;
        let mut fit = self.start_fit();
        let basis = self.report_coefficients(&mut fit, &maximum, &covariance)?;
        wald::test_model(&mut fit, &maximum.problem.parameters.slopes(), &basis);
        if maximum.has_vanished {
            self.report_boundary(&mut fit);
        }
        let (log_likelihood, vanished) = (maximum.evaluation.value, usize::from(maximum.has_vanished));
        let free = (restriction.free.len() + vanished) as f64;
        fit.stat("log_likelihood", log_likelihood);
        fit.stat("aic", 2.0 * (free - log_likelihood));
        fit.stat("bic", free * self.survey.census.n.ln() - 2.0 * log_likelihood);

        let Covariance { matrix, name, meat } = covariance;
        let repaired = meat.as_ref().and_then(|(meat, _)| meat.repaired(&matrix));
        let classical = meat.as_ref().map_or(&matrix, |(_, bread)| bread);
        fit.margins = self.margins(&maximum, (repaired.as_ref().unwrap_or(&matrix), classical), quantities)?;
        fit.saved = self.predictions(&maximum, quantities);
        fit.vcov = name;
        fit.detail = Some(Box::new(Maximised::new(self, maximum, free)));
        Ok(fit)
    }

    /// [`Study::report`], with the likelihood-ratio test under `name` where the covariance trusts the likelihood.
    pub fn report_tested(&self, Tested { maximum, test }: Tested, name: &str, quantities: &[Quantity]) -> Result<Fit> {
        let mut fit = self.report(maximum, quantities)?;
        test.into_iter().filter(|_| self.trusts_likelihood()).for_each(|test| fit.test(name, test));
        Ok(fit)
    }

    pub fn trusts_likelihood(&self) -> bool {
        matches!(self.plan.vcov, Vcov::Iid | Vcov::Opg)
    }

    /// McFadden's (1974) `1 − ℓ/ℓ₀`, and the likelihood-ratio test of all slopes.
    pub fn report_null(&self, fit: &mut Fit, null: Option<f64>) {
        let (Some(null), Some(found)) = (null, fit.detail::<Maximised>()) else { return };
        let (log_likelihood, slopes) = (found.log_likelihood, found.problem.parameters.slopes().len());
        fit.stat("log_likelihood_null", null);
        fit.stat("pseudo_r2", 1.0 - log_likelihood / null);
        if slopes > 0 && self.trusts_likelihood() && self.plan.spec.constraints.is_empty() {
            fit.test("lr_model", TestResult::chi_squared(2.0 * (log_likelihood - null), slopes as f64));
        }
    }

    /// A fit that has its outcome and the counts of its sample so far.
    pub fn start_fit(&self) -> Fit {
        let mut fit = Fit::on(self.data, &self.survey.census, &self.plan.outcome);
        if self.plan.units != Units::Rows {
            fit.count("n_groups", self.tally.units.count);
        }
        if self.plan.units.is_conditioned() {
            fit.count("n_groups_dropped", self.tally.usable_individuals - self.survey.census.individuals);
        }
        fit
    }

    fn covariance(&self, maximum: &mut Maximum, restriction: &Restriction) -> Result<Covariance> {
        let basis = &restriction.basis;
        let inverse = |free: &Matrix| Cholesky::new(free).map(|cholesky| basis.sandwich(&cholesky.inverse()));
        let singular = |what: &str| fault!(Model, "{what} is singular; use fewer terms or another `vcov`");
        let bread = inverse(&maximum.evaluation.information(restriction)).ok_or_else(|| singular("the Hessian"))?;
        let Some(products) = self.products(&maximum.problem)? else {
            return Ok(Covariance { matrix: bread, name: "iid".to_owned(), meat: None });
        };
        let sum = match maximum.products.take() {
            Some(sum) => sum,
            None => self.evaluate(maximum.problem.at(&maximum.point), 1, Some(products.clone()))?.products,
        };
        let (meat, scale, units) = (products.scheme.finish(sum)?, self.weight_scale(), self.tally.units.count);
        let matrix = if products.is_information {
            let information = basis.transposed().sandwich(&meat.matrix).scaled(scale);
            inverse(&information).ok_or_else(|| singular("the outer product of the scores"))?
        } else {
            let factor = meat.group_factor().unwrap_or(units / (units - 1.0));
            let factor = if self.plan.spec.small_sample == Some(false) { 1.0 } else { factor };
            bread.sandwich(&meat.matrix).scaled(factor * scale * scale)
        };
        Ok(Covariance { matrix, name: products.scheme.name, meat: Some((meat, bread)) })
    }

    /// By the delta method. Returns a basis of the coefficients that the constraints leave free.
    fn report_coefficients(&self, fit: &mut Fit, maximum: &Maximum, covariance: &Covariance) -> Result<Matrix> {
        let parameters = &maximum.problem.parameters;
        let (estimates, slopes) = parameters.coefficients(&maximum.point);
        let reported = Restriction::new(estimates.len(), &self.constraints(parameters)?)?;
        let constraints = Constraints { centred: maximum.problem.restriction()?, reported };
        (fit.estimates, fit.covariance) = constraints.impose(&estimates, &slopes.sandwich(&covariance.matrix));
        (fit.terms, fit.omitted) = (parameters.names.clone(), parameters.omitted.clone());
        let variances = fit.covariance.diagonal();
        let is_extreme = |&place: &usize| {
            let (size, error) = (estimates[place].abs(), variances[place].sqrt());
            parameters.link(place) == Link::Tanh && size > 0.9 && error > 0.0 && size + 2.0 * error > 0.995
        };
        for place in (0..parameters.len()).filter(is_extreme) {
            fit.warn(format!("`{}` is close to its boundary, where standard errors are unreliable", fit.terms[place]));
        }
        if let Some((meat, bread)) = &covariance.meat {
            meat.report(fit);
            clear_cancelled(fit, &constraints.impose_on(&slopes.sandwich(bread)));
        }
        Ok(constraints.reported.basis)
    }

    /// A variance at zero has no standard error.
    fn report_boundary(&self, fit: &mut Fit) {
        let mut rows = table::coefficients(&fit.terms, &fit.estimates, &fit.covariance, None, self.plan.spec.level());
        if let Some(last) = rows.last_mut() {
            last.std_error = None;
            let name = &last.term;
            fit.warn(format!(
                "the likelihood is highest at the boundary {name} = 0, so the estimates are those of the model without `{name}`"
            ));
        }
        fit.coefficients = Some(rows);
    }
}
