# Klein's (1950) model I of the US economy: three simultaneous equations, by three-stage least squares.
data:
  path: ../sample_data/klein.parquet
  time: year  # a time and no id: one series

models:
  klein:
    estimator: 3sls
    equations:
      consumption: consump ~ profits + lag(profits) + wages
      investment: invest ~ profits + lag(profits) + capital_lag
      labor: private_wages ~ gnp + lag(gnp) + trend
    # All the exogenous variables. A regressor that is not listed (profits, wages, gnp) is endogenous.
    instruments: [government_spending, taxes, government_wages, trend, capital_lag, lag(profits), lag(gnp)]

expect:
  - models.klein.stats.n_obs = 21  # the first year has no lag
  - models.klein.coefficients.consumption/wages.estimate > 0.7895
  - models.klein.coefficients.consumption/wages.estimate < 0.7905
  - models.klein.coefficients.labor/gnp.estimate > 0.4000
  - models.klein.coefficients.labor/gnp.estimate < 0.4010
