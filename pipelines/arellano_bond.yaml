# Dynamic employment equations by difference GMM: table 4, columns a1, a2 and b, of Arellano and Bond (1991),
# "Some tests of specification for panel data", Review of Economic Studies 58.
data:
  path: ../sample_data/abdata.parquet
  id: firm
  time: year

models:
  a1:  # one step, robust errors
    estimator: diff_gmm
    formula: &long n ~ lag(n, 1:2) + lag(w, 0:1) + lag(k, 0:2) + lag(ys, 0:2) + i(year)
    # Employment two or more years back instruments the differenced equation, with separate columns for each year.
    gmm: &past_employment [{terms: [n], lags: [2, 99]}]
    # The other regressors are taken as strictly exogenous. None instruments itself unless it is listed.
    iv: &exogenous ["lag(w, 0:1)", "lag(k, 0:2)", "lag(ys, 0:2)", i(year)]
    vcov: robust
  a2:  # two steps, with the paper's errors. They are too small: `vcov: robust` adds Windmeijer's correction
    estimator: diff_gmm
    formula: *long
    gmm: *past_employment
    iv: *exogenous
    steps: 2
  b:   # fewer lags of capital and output
    estimator: diff_gmm
    formula: n ~ lag(n, 1:2) + lag(w, 0:1) + k + lag(ys, 0:1) + i(year)
    gmm: *past_employment
    iv: ["lag(w, 0:1)", k, "lag(ys, 0:1)", i(year)]
    steps: 2

expect:
  - models.a1.stats.n_obs = 611
  - models.a1.stats.n_instruments = 41
  - models.a1.coefficients.lag(n,1).estimate > 0.6855
  - models.a1.coefficients.lag(n,1).estimate < 0.6865
  - models.a2.coefficients.lag(n,1).estimate > 0.6285
  - models.a2.coefficients.lag(n,1).estimate < 0.6295
  - models.b.coefficients.lag(n,1).estimate > 0.4735
  - models.b.coefficients.lag(n,1).estimate < 0.4745
  # The instruments are valid only if neither of these rejects.
  - models.a2.tests.ar2.p_value > 0.05
  - models.a2.tests.hansen.p_value > 0.05
