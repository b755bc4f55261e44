//! The keys that every model has. Each estimator declares its own keys beside its code.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::formula::Formula;
use crate::error::{Result, bail, quoted};
use crate::limits;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ModelSpec {
    pub estimator: String,
    /// `y ~ regressors | absorbed effects | endogenous ~ instruments`.
    pub formula: Option<Formula>,
    /// An SQL condition, applied after lags are built.
    pub sample: Option<String>,
    /// A column of analytic weights.
    pub weights: Option<String>,
    /// A column that says how many times each row counts.
    pub frequency: Option<String>,
    /// Linear equations in term names.
    #[serde(default)]
    pub constraints: Vec<String>,
    /// How standard errors are computed.
    #[serde(default, deserialize_with = "read_vcov")]
    #[schemars(schema_with = "vcov_schema", skip_serializing)]
    pub vcov: Option<Vcov>,
    /// Tests to add.
    #[serde(default)]
    #[schemars(skip_serializing)]
    pub diagnostics: Vec<Diagnostic>,
    /// Row-level results to write to Parquet.
    #[serde(default)]
    #[schemars(skip_serializing)]
    pub save: Vec<Saved>,
    /// The confidence level, as a fraction. The default is 0.95.
    pub level: Option<f64>,
    /// Set to false to leave out the small-sample factor of a robust covariance.
    pub small_sample: Option<bool>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Vcov {
    Iid,
    Robust,
    Hc1,
    /// No column means the id.
    Cluster(Vec<String>),
    NeweyWest(u32),
    DriscollKraay(u32),
    Pcse,
    Opg,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Diagnostic {
    BreuschPagan,
    SerialCorrelation,
    StrictExogeneity,
    Bounds,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Saved {
    Residuals,
    Fitted,
    Effects,
}

/// Which of the shared keys an estimator can honour. It refuses the others, so that none is silently ignored.
#[derive(Clone, Copy)]
pub struct Supports {
    pub weights: bool,
    pub frequency: bool,
    pub constraints: bool,
    /// Names as [`Vcov::name`] gives them.
    pub vcovs: &'static [&'static str],
    pub diagnostics: &'static [Diagnostic],
    pub saves: &'static [Saved],
}

impl Supports {
    pub const BASIC: Self = Self {
        weights: false,
        frequency: false,
        constraints: true,
        vcovs: &["iid", "robust", "hc1", "cluster"],
        diagnostics: &[],
        saves: &[Saved::Residuals, Saved::Fitted],
    };
    pub const LEAST_SQUARES: Self =
        Self { vcovs: &["iid", "robust", "hc1", "cluster", "newey_west", "driscoll_kraay", "pcse"], ..Self::BASIC };
    /// None of the shared keys.
    pub const PLAIN: Self = Self { constraints: false, vcovs: &["iid"], saves: &[], ..Self::BASIC };
    pub const WITH_EFFECTS: &[Saved] = &[Saved::Residuals, Saved::Fitted, Saved::Effects];

    pub const fn weighted(self, weighted: bool) -> Self {
        Self { weights: weighted, frequency: weighted, ..self }
    }
}

impl Vcov {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Iid => "iid",
            Self::Robust => "robust",
            Self::Hc1 => "hc1",
            Self::Cluster(_) => "cluster",
            Self::NeweyWest(_) => "newey_west",
            Self::DriscollKraay(_) => "driscoll_kraay",
            Self::Pcse => "pcse",
            Self::Opg => "opg",
        }
    }

    pub fn cluster_columns(&self) -> &[String] {
        if let Self::Cluster(columns) = self { columns } else { &[] }
    }

    /// Reads `robust` as clustering on the individual, as Stata's panel commands do.
    pub fn robust_by_individual(self) -> Self {
        if self == Self::Robust { Self::Cluster(Vec::new()) } else { self }
    }
}

impl ModelSpec {
    pub fn formula(&self) -> Result<&Formula> {
        let Some(formula) = &self.formula else { bail!(Usage, "the key `formula` is missing; add it") };
        Ok(formula)
    }

    pub fn vcov(&self) -> Vcov {
        self.vcov.clone().unwrap_or(Vcov::Iid)
    }

    pub fn level(&self) -> f64 {
        self.level.unwrap_or(0.95)
    }

    pub fn wants(&self, diagnostic: Diagnostic) -> bool {
        self.diagnostics.contains(&diagnostic)
    }

    /// For an estimator whose covariances have no small-sample factor.
    pub fn refuse_small_sample(&self) -> Result<()> {
        if self.small_sample == Some(true) {
            bail!(Usage, "`{}` has no small-sample factor; remove `small_sample`", self.estimator);
        }
        Ok(())
    }

    pub fn check(&self, supports: Supports) -> Result<()> {
        let (estimator, vcov) = (&self.estimator, self.vcov());
        let refused = [
            ("weights", self.weights.is_some() && !supports.weights),
            ("frequency", self.frequency.is_some() && !supports.frequency),
            ("constraints", !self.constraints.is_empty() && !supports.constraints),
        ];
        let clusters = vcov.cluster_columns();
        if let Some((key, _)) = refused.iter().find(|(_, refused)| *refused) {
            bail!(Usage, "`{estimator}` takes no `{key}` with these options; remove the key");
        } else if !supports.vcovs.contains(&vcov.name()) {
            bail!(Usage, "`{estimator}` has no `vcov: {}`; choose from {}", vcov.name(), quoted(supports.vcovs));
        } else if let Some(diagnostic) = self.diagnostics.iter().find(|wanted| !supports.diagnostics.contains(wanted)) {
            bail!(Usage, "`{estimator}` has no diagnostic `{}` with these options; remove it", snake_case(diagnostic));
        } else if let Some(saved) = self.save.iter().find(|wanted| !supports.saves.contains(wanted)) {
            bail!(Usage, "`{estimator}` cannot save `{}` with these options; remove it", snake_case(saved));
        } else if !(self.level() > 0.0 && self.level() < 1.0) {
            bail!(Usage, "`level` is a fraction between 0 and 1, such as 0.9");
        } else if clusters.len() > limits::CLUSTER_WAYS
            || (1..clusters.len()).any(|index| clusters[..index].contains(&clusters[index]))
        {
            bail!(Usage, "`cluster` takes up to {} different columns", limits::CLUSTER_WAYS);
        } else if self.frequency.is_some() && matches!(vcov, Vcov::NeweyWest(_) | Vcov::Pcse) {
            bail!(
                Usage,
                "`vcov: {}` needs one row a period, which `frequency` contradicts; use `weights`",
                vcov.name()
            );
        }
        Ok(())
    }
}

/// How the pipeline spells an enum's variant.
pub fn snake_case(variant: &impl std::fmt::Debug) -> String {
    let mut name = String::new();
    for letter in format!("{variant:?}").chars() {
        if letter.is_uppercase() && !name.is_empty() {
            name.push('_');
        }
        name.push(letter.to_ascii_lowercase());
    }
    name
}

/// `cluster` may stand alone or take columns, which a derived enum cannot express.
fn read_vcov<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<Vcov>, D::Error> {
    use serde::de::{Error, IntoDeserializer, MapAccess, Visitor, value::MapAccessDeserializer};
    struct Either;
    impl<'de> Visitor<'de> for Either {
        type Value = Vcov;

        fn expecting(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            formatter.write_str("a name such as `robust`, or a mapping such as `{cluster: [firm]}`")
        }

        fn visit_str<E: Error>(self, name: &str) -> Result<Vcov, E> {
            match name {
                "cluster" => Ok(Vcov::Cluster(Vec::new())),
                "newey_west" | "driscoll_kraay" => {
                    Err(E::custom(format!("give the number of lags, as in `{{{name}: 2}}`")))
                }
                _ => Vcov::deserialize(name.into_deserializer()),
            }
        }

        fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Vcov, A::Error> {
            if entries.size_hint() != Some(1) {
                return Err(A::Error::custom("`vcov` takes one key, as in `{cluster: [firm, year]}`"));
            }
            Vcov::deserialize(MapAccessDeserializer::new(&mut entries))
        }
    }
    deserializer.deserialize_any(Either).map(Some)
}

fn vcov_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    let lags = serde_json::json!({"type": "integer", "minimum": 0});
    schemars::json_schema!({"anyOf": [
        {"enum": ["iid", "robust", "hc1", "cluster", "pcse", "opg"]},
        {
            "type": "object", "minProperties": 1, "maxProperties": 1, "additionalProperties": false,
            "properties": {"cluster": {"type": "array", "items": {"type": "string"}}, "newey_west": lags, "driscoll_kraay": lags},
        },
    ]})
}
