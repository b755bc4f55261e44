# Cost shares of capital, labour and energy in US manufacturing (Berndt and Wood 1975), as seemingly unrelated
# regressions. The shares sum to one, so that of materials is left out and its price divides the others.
data:
  path: ../sample_data/berndt_wood.parquet  # neither id nor time: no lags are needed

derive:
  lpk: ln(pk / pm)
  lpl: ln(pl / pm)
  lpe: ln(pe / pm)

models:
  shares:
    estimator: sur
    equations:
      capital: sk ~ lpk + lpl + lpe
      labor: sl ~ lpk + lpl + lpe
      energy: se ~ lpk + lpl + lpe
    constraints:   # the shares derive from one cost function, so cross effects are symmetric
      - capital/lpl = labor/lpk
      - capital/lpe = energy/lpk
      - labor/lpe = energy/lpl
    iterate: true  # to maximum likelihood, where it no longer matters which share was left out

expect:
  - models.shares.coefficients.capital/lpk.estimate > 0.0294
  - models.shares.coefficients.capital/lpk.estimate < 0.0296
  - models.shares.stats.log_likelihood > 344.46
  - models.shares.stats.log_likelihood < 344.47
