# Labour demand of UK firms: log employment (n) on the log real wage (w) and log capital (k).
# Four estimators treat the firm's own effect in four ways, and a Hausman test chooses between two of them.
data:
  path: ../sample_data/abdata.parquet  # relative to this file
  id: firm
  time: year

models:
  ols:                   # pools the firms and ignores their effects
    estimator: ols
    formula: n ~ w + k
    vcov: cluster        # by firm
    small_sample: false  # no degrees-of-freedom factor, as in Llull's lecture tables
  within:                # removes each firm's mean
    estimator: fe
    formula: n ~ w + k
    vcov: cluster
    small_sample: false
  first_differences:     # removes last year's value; an intercept would be a drift
    estimator: fd
    formula: n ~ w + k - 1
    vcov: cluster
    small_sample: false
  fgls:                  # random effects: efficient, if the effects are unrelated to w and k
    estimator: re
    formula: n ~ w + k

tests:
  # It rejects that they are, so prefer the within estimates.
  hausman: {test: hausman, consistent: within, efficient: fgls, method: regression}

# Conditions on the results. If one fails, the exit code is 5.
expect:
  - models.ols.stats.n_obs = 1031
  - models.ols.coefficients.w.estimate > -0.3645
  - models.ols.coefficients.w.estimate < -0.3635
  - models.within.coefficients.w.estimate > -0.3685
  - models.within.coefficients.w.estimate < -0.3675
  - models.first_differences.coefficients.w.estimate > -0.4175
  - models.first_differences.coefficients.w.estimate < -0.4165
  - models.fgls.coefficients.w.estimate > -0.3425
  - models.fgls.coefficients.w.estimate < -0.3415
  - tests.hausman.statistic > 24.6605
  - tests.hausman.statistic < 24.6615
