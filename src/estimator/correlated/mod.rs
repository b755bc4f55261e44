//! Linear models whose individual effect is correlated with the regressors in a stated way.

pub mod chamberlain;
pub mod hausman_taylor;
