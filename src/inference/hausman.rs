//! Hausman's (1978, *Econometrica* 46) test that two estimators agree: `q'V⁻¹q`, with `q` their difference.

use serde::{Deserialize, Serialize};

use crate::error::{Result, bail, fault};
use crate::estimator::Fit;
use crate::numeric::factor::scaled_eigen;
use crate::numeric::{Matrix, vector};
use crate::pass::{Chunk, Data, Merge, Pass, View, register, sums, totals};
use crate::results::TestResult;
use crate::spec::formula::INTERCEPT;
use crate::spec::model::snake_case;
use crate::spec::test::{Method, TestSpec};

/// The test in its regression form, on the named terms.
pub type Augmented = Box<dyn Fn(&[String]) -> Result<TestResult> + Send + Sync>;

/// What a linear model leaves in [`Fit::detail`] for the forms of the test that need more than its covariance.
pub struct Contrast {
    pub influence: Influence,
    pub error_variance: f64,
    pub augmented: Option<Augmented>,
}

/// An individual's share of the estimation error is `matrix × Σ_t w v e`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Influence {
    pub view: View,
    pub residual: Vec<f64>,
    pub matrix: Matrix,
}

/// One of the two models, on the compared terms.
struct Side<'a> {
    fit: &'a Fit,
    places: Vec<usize>,
}

impl Side<'_> {
    fn covariance(&self) -> Matrix {
        self.fit.covariance.pick(&self.places)
    }

    fn contrast(&self, method: Method) -> Result<&Contrast> {
        let refusal = || {
            fault!(
                Model,
                "`method: {}` compares least-squares or instrumental-variable models; use `classical`",
                snake_case(&method)
            )
        };
        self.fit.detail().ok_or_else(refusal)
    }

    fn influence(&self) -> Result<Influence> {
        let influence = &self.contrast(Method::Cluster)?.influence;
        Ok(Influence { matrix: influence.matrix.pick_rows(&self.places), ..influence.clone() })
    }
}

pub fn test(spec: &TestSpec, consistent: &Fit, efficient: &Fit, data: &Data) -> Result<TestResult> {
    let is_compared = |term: &&String| !term.ends_with(INTERCEPT) && efficient.terms.contains(term);
    let terms: Vec<String> = consistent.terms.iter().filter(is_compared).cloned().collect();
    if terms.is_empty() {
        bail!(Model, "the two models have no slope in common; give them the same regressors");
    }
    let [a, b] = [consistent, efficient].map(|fit| Side {
        fit,
        places: terms.iter().filter_map(|term| fit.terms.iter().position(|own| own == term)).collect(),
    });
    let difference = vector::combined(
        &vector::pick(&consistent.estimates, &a.places),
        -1.0,
        &vector::pick(&efficient.estimates, &b.places),
    );
    let method = spec.method.unwrap_or(Method::Classical);
    let mut covariance = match method {
        Method::Regression => {
            let refusal = || {
                fault!(
                    Model,
                    "`method: regression` needs an efficient model that is `re` by GLS, without instruments or constraints"
                )
            };
            return b.contrast(method)?.augmented.as_ref().ok_or_else(refusal)?(&terms);
        }
        Method::Cluster if data.layout.id.is_none() => {
            bail!(Usage, "`method: cluster` needs an id column; set `data.id`")
        }
        Method::Cluster => {
            let sum = data.run(Differences([a.influence()?, b.influence()?]))?;
            let covariance = sum.products.scaled(sum.individuals / (sum.individuals - 1.0));
            return Ok(chi_squared(
                &difference,
                &covariance,
                &vector::combined(&covariance.diagonal(), 1.0, &a.covariance().diagonal()),
            ));
        }
        Method::Sigmamore => {
            a.covariance().scaled(b.contrast(method)?.error_variance / a.contrast(method)?.error_variance)
        }
        _ => a.covariance(),
    };
    let scales = covariance.diagonal();
    covariance.add_scaled(-1.0, &b.covariance());
    let test = chi_squared(&difference, &covariance, &scales);
    let caveat = if [consistent, efficient].iter().any(|fit| fit.vcov != "iid") {
        Some(
            "this form assumes that one model is fully efficient, which a robust covariance denies; use `method: cluster`",
        )
    } else {
        (consistent.stats.get("n_obs") != efficient.stats.get("n_obs")).then_some("the two models use different rows")
    };
    let note = test.note.as_deref().into_iter().chain(caveat).collect::<Vec<_>>().join(". Also, ");
    Ok(if note.is_empty() { test } else { test.with_note(note) })
}

/// Directions in which the variance is negligible beside `scales` are left out, with their degrees of freedom.
fn chi_squared(difference: &[f64], covariance: &Matrix, scales: &[f64]) -> TestResult {
    let (variances, directions) = scaled_eigen(covariance, scales);
    let parts: Vec<(f64, f64)> = directions
        .t_apply(difference)
        .into_iter()
        .zip(variances)
        .filter(|(_, variance)| variance.abs() > 1e-11)
        .collect();
    let statistic: f64 = parts.iter().map(|(difference, variance)| difference * difference / variance).sum();
    let test = TestResult::chi_squared(statistic, parts.len() as f64);
    if parts.iter().any(|(_, variance)| *variance < 0.0) {
        let note = "the difference of the covariances is not positive definite, so the statistic is not chi-squared here and can be \
            negative; use `method: sigmamore`, `regression` or `cluster`, and check which model is the efficient one";
        return TestResult { p_value: test.p_value.filter(|_| statistic >= 0.0), ..test }.with_note(note);
    } else if parts.len() < difference.len() {
        return test.with_note(format!(
            "the estimates can differ in only {} of {} directions, which sets the degrees of freedom",
            parts.len(),
            difference.len()
        ));
    }
    test
}

/// `Σ h_i h_i'`, where `h_i` is the difference of an individual's shares in the two models' errors.
#[derive(Serialize, Deserialize)]
struct Differences([Influence; 2]);

sums! {
    struct DifferenceSums {
        products: Matrix,
        individuals: f64,
    }
}

register!(Differences);

impl Pass for Differences {
    type Sum = DifferenceSums;

    fn add(&self, sum: &mut DifferenceSums, chunk: &Chunk) -> Result<()> {
        let mut is_used = vec![false; chunk.offsets.len() - 1];
        let mut differences = Matrix::zeros(self.0[0].matrix.rows(), is_used.len());
        for (Influence { view, residual, matrix }, sign) in self.0.iter().zip([1.0, -1.0]) {
            let frame = view.frame(chunk)?;
            let scores =
                totals(&frame.rows.offsets, &frame.values, Some(&frame.rows.weighted(&frame.values.apply(residual))));
            for (block, share) in frame.rows.blocks().zip(matrix.times(&scores.transposed()).columns()) {
                let individual =
                    chunk.offsets.partition_point(|&start| start <= frame.rows.index[block.start] as usize) - 1;
                is_used[individual] = true;
                vector::add_scaled(differences.col_mut(individual), sign, share);
            }
        }
        sum.merge(DifferenceSums {
            products: differences.outer_gram(),
            individuals: is_used.iter().filter(|used| **used).count() as f64,
        });
        Ok(())
    }
}
