//! Covariances from bread and scores, and tests on fitted models.

mod clusters;
pub mod hausman;
pub mod meat;
mod pcse;
pub mod table;
pub mod wald;

use crate::error::{Result, internal};
use crate::estimator::{Fit, compare};
use crate::pass::Data;
use crate::results::TestResult;
use crate::spec::test::{TestKind, TestSpec};

/// Makes a top-level test. `fits` follow [`TestSpec::models`], `data` has the variables of all of them, and `level`
/// is the first one's.
pub fn test(spec: &TestSpec, fits: &[&Fit], level: f64, data: &Data) -> Result<TestResult> {
    match (spec.test, fits) {
        (TestKind::Wald, [fit]) => wald::test(spec, fit),
        (TestKind::Nlcom, [fit]) => wald::function(spec, fit, level),
        (TestKind::Hausman, [consistent, efficient]) => hausman::test(spec, consistent, efficient, data),
        (TestKind::Lr, [restricted, unrestricted]) => compare::likelihood_ratio([restricted, unrestricted], data),
        (TestKind::Score, [restricted, unrestricted]) => compare::score([restricted, unrestricted], data),
        (TestKind::Vuong, [first, second]) => compare::vuong([first, second], data),
        _ => Err(internal("a test with the wrong number of models")),
    }
}
