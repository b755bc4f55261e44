//! The outcome of a run, and assertions about it.

use serde_json::Value;

use super::assert_close;

/// What one call of the binary left.
#[derive(Clone, Debug)]
pub struct Run {
    /// -1 if a signal ended it.
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
    /// `results.json`, or null without one.
    pub results: Value,
    /// The same as written, to compare byte for byte.
    pub results_text: String,
}

impl Run {
    /// Asserts success.
    #[track_caller]
    pub fn ok(&self) -> &Self {
        self.fails(0, &[])
    }

    /// Asserts the exit code, and that stderr has each of `words`.
    #[track_caller]
    pub fn fails(&self, code: i32, words: &[&str]) -> &Self {
        assert_eq!(self.code, code, "wrong exit code; stderr:\n{}", self.stderr);
        for word in words {
            assert!(self.stderr.contains(word), "stderr lacks {word:?}:\n{}", self.stderr);
        }
        self
    }

    #[track_caller]
    pub fn model(&self, name: &str) -> Model<'_> {
        let model = &self.results["models"][name];
        assert!(model.is_object(), "no model `{name}`; stderr:\n{}", self.stderr);
        Model(model)
    }

    /// A top-level test.
    #[track_caller]
    pub fn test(&self, name: &str) -> Test {
        Test::find(&self.results, name)
    }
}

/// One model's part of `results.json`. An accessor panics if its number is absent.
#[derive(Clone, Copy, Debug)]
pub struct Model<'run>(pub &'run Value);

impl<'run> Model<'run> {
    pub fn terms(self) -> Vec<&'run str> {
        self.0["coefficients"].as_array().into_iter().flatten().filter_map(|row| row["term"].as_str()).collect()
    }

    #[track_caller]
    pub fn estimate(self, term: &str) -> f64 {
        number(self.row("coefficients", term), "estimate")
    }

    #[track_caller]
    pub fn std_error(self, term: &str) -> f64 {
        number(self.row("coefficients", term), "std_error")
    }

    /// A term's row of `coefficients`, `margins` or `reduced_form`.
    #[track_caller]
    pub fn row(self, list: &str, term: &str) -> &'run Value {
        match self.0[list].as_array().into_iter().flatten().find(|row| row["term"] == term) {
            Some(row) => row,
            None => panic!("no term `{term}` in the {list} of {}", self.0),
        }
    }

    #[track_caller]
    pub fn stat(self, name: &str) -> f64 {
        number(&self.0["stats"], name)
    }

    #[track_caller]
    pub fn test(self, name: &str) -> Test {
        Test::find(self.0, name)
    }

    /// Whether some warning has these words.
    pub fn warns(self, words: &str) -> bool {
        self.0["warnings"].as_array().into_iter().flatten().filter_map(Value::as_str).any(|text| text.contains(words))
    }

    /// Asserts that the estimate lies within four standard errors of the truth.
    #[track_caller]
    pub fn assert_recovers(self, term: &str, truth: f64) {
        let (estimate, error) = (self.estimate(term), self.std_error(term));
        assert!((estimate - truth).abs() < 4.0 * error, "`{term}` is {estimate} ({error}), but truly {truth}");
    }

    /// Asserts the same terms, with estimates and standard errors that are [close](assert_close).
    #[track_caller]
    pub fn assert_agrees(self, other: Model, tolerance: f64) {
        assert!(!self.terms().is_empty(), "no coefficients in {}", self.0);
        assert_eq!(self.terms(), other.terms());
        for term in self.terms() {
            assert_close(self.estimate(term), other.estimate(term), tolerance);
            assert_close(self.std_error(term), other.std_error(term), tolerance);
        }
    }
}

/// A test that has a statistic.
#[derive(Clone, Debug)]
pub struct Test {
    pub statistic: f64,
    pub df: Vec<u64>,
    pub p_value: f64,
}

impl Test {
    #[track_caller]
    fn find(parent: &Value, name: &str) -> Self {
        let test = &parent["tests"][name];
        assert!(test.is_object(), "no test `{name}` in {}", parent["tests"]);
        let df = test["df"].as_array().into_iter().flatten().filter_map(Value::as_u64).collect();
        Self { statistic: number(test, "statistic"), df, p_value: number(test, "p_value") }
    }
}

#[track_caller]
fn number(parent: &Value, key: &str) -> f64 {
    match parent[key].as_f64() {
        Some(value) => value,
        None => panic!("no number `{key}` in {parent}"),
    }
}
