//! The keys of `results.json` in words. A key that is not listed is shown as it is.

const STATISTICS: [(&str, &str); 29] = [
    ("n_obs", "Observations"),
    ("n_groups", "Individuals"),
    ("n_instruments", "Instruments"),
    ("n_clusters", "Clusters"),
    ("n_groups_dropped", "Individuals dropped"),
    ("n_per_group_min", "Fewest periods"),
    ("n_per_group_max", "Most periods"),
    ("n_left_censored", "Left-censored"),
    ("n_right_censored", "Right-censored"),
    ("n_uncensored", "Uncensored"),
    ("n_selected", "Selected"),
    ("n_zero", "Zeros"),
    ("n_events", "Events"),
    ("df_absorbed", "Absorbed levels"),
    ("r2", "R²"),
    ("r2_adj", "Adjusted R²"),
    ("r2_within", "R² within"),
    ("r2_between", "R² between"),
    ("r2_overall", "R² overall"),
    ("pseudo_r2", "Pseudo R²"),
    ("rmse", "Root MSE"),
    ("rss", "Residual SS"),
    ("log_likelihood", "Log likelihood"),
    ("log_likelihood_null", "Null log likelihood"),
    ("aic", "AIC"),
    ("bic", "BIC"),
    ("corr_u_xb", "corr(u, Xb)"),
    ("iterations", "Iterations"),
    ("mean_efficiency", "Mean efficiency"),
];

const TESTS: [(&str, &str); 25] = [
    ("f_model", "All slopes zero"),
    ("wald_model", "All slopes zero"),
    ("lr_model", "All slopes zero (LR)"),
    ("f_effects", "No individual effects"),
    ("lr_effects", "No individual effects (LR)"),
    ("breusch_pagan", "Breusch-Pagan"),
    ("mundlak", "Mundlak"),
    ("first_stage_f", "First-stage F"),
    ("sargan", "Sargan"),
    ("hansen", "Hansen J"),
    ("overid", "Overidentification"),
    ("durbin", "Durbin"),
    ("wu_hausman", "Wu-Hausman"),
    ("ar1", "AR(1)"),
    ("ar2", "AR(2)"),
    ("serial_correlation", "No serial correlation"),
    ("strict_exogeneity", "Strict exogeneity"),
    ("parameter_constancy", "Parameter constancy"),
    ("overdispersion", "No overdispersion"),
    ("independence", "Independent equations"),
    ("homoskedasticity", "Homoskedasticity"),
    ("lr_frailty", "No frailty (LR)"),
    ("lr_inefficiency", "No inefficiency (LR)"),
    ("exogeneity", "Exogeneity"),
    ("moran", "Moran's I"),
];

const REASONS: [(&str, &str); 5] = [
    ("where", "excluded by where"),
    ("missing_id_or_time", "missing id or time"),
    ("sample", "outside the sample"),
    ("missing", "missing values"),
    ("singleton", "singletons"),
];

fn find(labels: &[(&str, &'static str)], key: &str) -> Option<&'static str> {
    labels.iter().find(|(known, _)| *known == key).map(|(_, label)| *label)
}

/// A system's keys are `equation/statistic`.
pub fn statistic(key: &str) -> String {
    let of_equation = || {
        let (equation, key) = key.rsplit_once('/')?;
        Some(format!("{} ({equation})", find(&STATISTICS, key)?))
    };
    find(&STATISTICS, key).map(str::to_owned).or_else(of_equation).unwrap_or_else(|| key.to_owned())
}

/// A test of one regressor has the key `test/term`.
pub fn test(key: &str) -> String {
    let of_term = || {
        let (key, term) = key.split_once('/')?;
        Some(format!("{} ({term})", find(&TESTS, key)?))
    };
    let of_instruments =
        || key.strip_prefix("diff_hansen_").map(|set| format!("Difference in Hansen ({})", set.replace('_', " ")));
    find(&TESTS, key).map(str::to_owned).or_else(of_term).or_else(of_instruments).unwrap_or_else(|| key.to_owned())
}

/// Why rows were dropped.
pub fn reason(key: &str) -> String {
    find(&REASONS, key).map_or_else(|| key.replace('_', " "), str::to_owned)
}
