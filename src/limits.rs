//! Limits on what a pipeline may ask for. They sit far above real use and turn a runaway input into a quick refusal.

pub const PIPELINE_BYTES: usize = 1 << 20;
/// YAML nodes after aliases are expanded.
pub const YAML_NODES: usize = 100_000;
pub const YAML_DEPTH: usize = 32;
pub const MODELS: usize = 1_000;
/// Nesting of a formula, a hypothesis or an SQL expression.
pub const NESTING: usize = 64;
/// Operators in one arithmetic or SQL expression.
pub const OPERATORS: usize = 1_000;
pub const FORMULA_TERMS: usize = 5_000;
/// The longest lag or lead, in periods.
pub const LAG: i64 = 1_000;
/// Levels of one `i(x)`.
pub const FACTOR_LEVELS: usize = 5_000;
/// Values of an ordered or multinomial outcome.
pub const OUTCOME_LEVELS: usize = 100;
pub const CLUSTER_WAYS: usize = 4;
/// The length of one text id.
pub const ID_BYTES: usize = 4_096;
