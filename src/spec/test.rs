//! The `tests` section: tests and estimates that draw on fitted models.

use schemars::JsonSchema;
use serde::Deserialize;

use super::model::snake_case;
use crate::error::{Result, bail};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TestSpec {
    pub test: TestKind,
    /// `wald` and `nlcom`: the model.
    pub model: Option<String>,
    /// `wald`: equations in term names, linear or not.
    #[serde(default)]
    pub hypothesis: Vec<String>,
    /// `nlcom`: a function of the coefficients, such as `w / (1 - lag(n,1))`.
    pub expression: Option<String>,
    /// `hausman`: the model that is consistent under both hypotheses.
    pub consistent: Option<String>,
    /// `hausman`: the model that is efficient under the null.
    pub efficient: Option<String>,
    /// `lr` and `score`: the smaller model.
    pub restricted: Option<String>,
    /// `lr` and `score`: the larger model.
    pub unrestricted: Option<String>,
    /// `vuong`: the two models.
    #[serde(default)]
    pub models: Vec<String>,
    pub method: Option<Method>,
    /// `krinsky_robb`: the number of draws. The default is 10000.
    pub draws: Option<usize>,
    /// `krinsky_robb`: the seed. The default is 1.
    pub seed: Option<u64>,
    /// `nlcom`: the confidence level. The default is the model's.
    pub level: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum TestKind {
    Wald,
    Nlcom,
    Hausman,
    Lr,
    Score,
    Vuong,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Method {
    Classical,
    Sigmamore,
    Regression,
    Cluster,
    Delta,
    KrinskyRobb,
}

impl TestSpec {
    /// The models tested: the consistent one before the efficient, the restricted before the unrestricted.
    pub fn models(&self) -> Vec<&str> {
        let named = [&self.model, &self.consistent, &self.efficient, &self.restricted, &self.unrestricted];
        named.into_iter().flatten().chain(&self.models).map(String::as_str).collect()
    }

    pub fn validate(&self) -> Result<()> {
        use Method::*;
        let (required, optional, methods): (&[&str], &[&str], &[Method]) = match self.test {
            TestKind::Wald => (&["model", "hypothesis"], &["draws", "seed"], &[Delta, KrinskyRobb]),
            TestKind::Nlcom => (&["model", "expression"], &["draws", "seed", "level"], &[Delta, KrinskyRobb]),
            TestKind::Hausman => (&["consistent", "efficient"], &[], &[Classical, Sigmamore, Regression, Cluster]),
            TestKind::Lr | TestKind::Score => (&["restricted", "unrestricted"], &[], &[]),
            TestKind::Vuong => (&["models"], &[], &[]),
        };
        let given = [
            ("model", self.model.is_some()),
            ("hypothesis", !self.hypothesis.is_empty()),
            ("expression", self.expression.is_some()),
            ("consistent", self.consistent.is_some()),
            ("efficient", self.efficient.is_some()),
            ("restricted", self.restricted.is_some()),
            ("unrestricted", self.unrestricted.is_some()),
            ("models", !self.models.is_empty()),
            ("draws", self.draws.is_some()),
            ("seed", self.seed.is_some()),
            ("level", self.level.is_some()),
        ];
        let test = snake_case(&self.test);
        for (key, is_given) in given {
            if !is_given && required.contains(&key) {
                bail!(Usage, "`{test}` needs the key `{key}`");
            } else if is_given && !required.contains(&key) && !optional.contains(&key) {
                bail!(Usage, "`{test}` takes no `{key}`; remove it");
            }
        }
        let models = self.models();
        if let Some(method) = self.method.filter(|method| !methods.contains(method)) {
            bail!(Usage, "`{test}` has no method `{}`; remove it", snake_case(&method));
        } else if self.model.is_none() && (models.len() != 2 || models[0] == models[1]) {
            bail!(Usage, "`{test}` compares two different models");
        } else if (self.draws.is_some() || self.seed.is_some()) && self.method != Some(KrinskyRobb) {
            bail!(Usage, "`draws` and `seed` need `method: krinsky_robb`");
        } else if self.draws.is_some_and(|draws| !(100..=1_000_000).contains(&draws)) {
            bail!(Usage, "`draws` must lie between 100 and 1000000");
        } else if self.level.is_some_and(|level| level <= 0.0 || level >= 1.0) {
            bail!(Usage, "`level` is a fraction between 0 and 1, such as 0.9");
        }
        Ok(())
    }
}
