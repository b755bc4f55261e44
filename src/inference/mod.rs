//! Covariances from bread and scores, and tests on fitted models.

pub mod table;

use crate::error::Result;
use crate::estimator::Fit;
use crate::pass::Data;
use crate::results::TestResult;
use crate::spec::test::TestSpec;

/// Makes a top-level test. `fits` follow [`TestSpec::models`], `data` has the variables of all of them, and `level`
/// is the first one's.
pub fn test(_spec: &TestSpec, _fits: &[&Fit], _level: f64, _data: &Data) -> Result<TestResult> {
    todo!()
}
