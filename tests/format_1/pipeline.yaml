# `results/` is this pipeline's folder in format 1. It is never made again: every later version must still open it.
data: {path: panel.parquet, id: id, time: year, where: id <> 7}
derive:
  total: x1 + x2
models:
  pooled: {estimator: ols, formula: y ~ x1 + x2 + total}
  within: {estimator: fe, formula: y ~ x1 + lag(x2), vcov: cluster, save: [residuals, effects]}
  empty: {estimator: ols, formula: y ~ x1, sample: year < 0}
tests:
  equal: {test: wald, model: pooled, hypothesis: [x1 = x2]}
  ratio: {test: nlcom, model: pooled, expression: x1 / x2}
expect:
  - models.within.stats.n_obs = 57
