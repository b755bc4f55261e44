//! The likelihood models: each file has a model's keys, its log density and its starting values.

pub mod binary;
pub mod biprobit;
pub mod choice;
pub mod duration;
pub mod effects;
pub mod frontier;
pub mod heckman;
pub mod hetprobit;
pub mod intreg;
pub mod ivprobit;
pub mod latent_class;
mod latent_starts;
pub mod mlogit;
pub mod negbin;
pub mod ordered;
pub mod panel_poisson;
pub mod poisson;
pub mod tobit;
pub mod treatment;
pub mod truncreg;
mod two_step;
pub mod zip;

/// What every model's file uses.
mod prelude {
    pub use std::sync::Arc;

    pub use schemars::JsonSchema;
    pub use serde::{Deserialize, Serialize};

    pub use crate::error::Result;
    pub(crate) use crate::error::bail;
    pub use crate::estimator::likelihood::kernel::{Derivatives, Kernel};
    pub use crate::estimator::likelihood::margins::{Margins, Quantity};
    pub use crate::estimator::likelihood::objective::pooled;
    pub use crate::estimator::likelihood::outcome::Range;
    pub use crate::estimator::likelihood::parameters::{Block, Intercept};
    pub use crate::estimator::likelihood::plan::{FITTED, FITTED_AND_RESIDUALS, Model, Plan, Side, Units};
    pub use crate::estimator::likelihood::study::Study;
    pub use crate::estimator::registry::Options;
    pub use crate::estimator::{Estimator, Fit, Setting};
    pub use crate::numeric::jet::Jet;
    pub use crate::spec::expr::Expr;
    pub use crate::spec::formula::Formula;
    pub use crate::spec::model::ModelSpec;
}
