# Months until a former prisoner is arrested again (Chung, Schmidt and Witte 1991). Both models explain the logarithm
# of the time, so a negative coefficient means an earlier arrest.
data:
  path: ../sample_data/recidivism.parquet

models:
  weibull:
    estimator: duration
    formula: &spell durat ~ workprg + priors + tserved + felon + alcohol + drugs + black + married + educ + age
    event: rearrested  # 0 where the study ended first
  lognormal:           # its hazard can rise and then fall
    estimator: duration
    formula: *spell
    event: rearrested
    distribution: lognormal

expect:
  - models.weibull.stats.n_events = 552
  - models.weibull.coefficients.priors.estimate > -0.1105
  - models.weibull.coefficients.priors.estimate < -0.1095
  - models.lognormal.stats.log_likelihood > models.weibull.stats.log_likelihood
