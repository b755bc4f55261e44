//! Statistics to p-values and intervals.

use crate::numeric::Matrix;
use crate::numeric::distribution::{chi_squared_tail, critical_value, f_tail, two_sided};
use crate::results::{Coefficient, TestResult};

pub fn finite(value: f64) -> Option<f64> {
    // Adding zero turns −0 into 0.
    value.is_finite().then_some(value + 0.0)
}

/// `df` of `None` gives z statistics. A coefficient with no variance has no statistic.
pub fn coefficients(
    terms: &[String],
    estimates: &[f64],
    covariance: &Matrix,
    df: Option<f64>,
    level: f64,
) -> Vec<Coefficient> {
    let critical = critical_value(level, df);
    let row = |((term, &estimate), variance): ((&String, &f64), f64)| {
        let error = variance.max(0.0).sqrt();
        let statistic = finite(estimate / error);
        Coefficient {
            term: term.clone(),
            estimate: finite(estimate),
            std_error: finite(variance).map(|_| error),
            statistic,
            p_value: statistic.and_then(|statistic| finite(two_sided(statistic, df))),
            conf_low: statistic.and(finite(estimate - critical * error)),
            conf_high: statistic.and(finite(estimate + critical * error)),
        }
    };
    terms.iter().zip(estimates).zip(covariance.diagonal()).map(row).collect()
}

impl TestResult {
    fn new(statistic: f64, df: &[f64], tail: impl Fn(f64) -> f64) -> Self {
        let statistic = finite(statistic).filter(|_| df.iter().all(|df| *df > 0.0));
        let df = df.iter().map(|df| df.round() as u64).collect();
        Self { statistic, df, p_value: statistic.map(tail).and_then(finite), ..Self::default() }
    }

    pub(crate) fn chi_squared(statistic: f64, df: f64) -> Self {
        Self::new(statistic, &[df], |statistic| chi_squared_tail(statistic.max(0.0), df))
    }

    /// For a parameter on the edge of its range: an even mixture of χ²(1) and zero.
    pub(crate) fn chi_bar_squared(statistic: f64) -> Self {
        Self::new(
            statistic,
            &[1.0],
            |statistic| if statistic > 0.0 { 0.5 * chi_squared_tail(statistic, 1.0) } else { 1.0 },
        )
    }

    pub(crate) fn f(statistic: f64, numerator: f64, denominator: f64) -> Self {
        Self::new(statistic, &[numerator, denominator], |statistic| f_tail(statistic.max(0.0), numerator, denominator))
    }

    pub(crate) fn z(statistic: f64) -> Self {
        Self::new(statistic, &[], |statistic| two_sided(statistic, None))
    }

    /// A test that these data cannot support.
    pub(crate) fn unavailable(reason: impl Into<String>) -> Self {
        Self::default().with_note(reason)
    }

    pub(crate) fn with_note(self, note: impl Into<String>) -> Self {
        Self { note: Some(note.into()), ..self }
    }

    pub(crate) fn with_figure(mut self, name: &str, value: f64) -> Self {
        self.figures.insert(name.to_owned(), finite(value));
        self
    }
}
