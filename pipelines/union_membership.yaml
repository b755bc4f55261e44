# Binary choice in a panel: union membership of young men (Vella and Verbeek 1998).
data:
  path: ../sample_data/union_panel.parquet
  id: nr
  time: year

derive:
  married_later: CASE WHEN year > 1980 THEN married END  # missing in the first year, which has no lag

models:
  random:
    estimator: probit
    formula: member ~ married + educ + black + exper
    effects: random
    points: 32      # nodes of the adaptive quadrature; a large effect needs more than the default
  fixed:            # conditional logit: men who never join or leave say nothing, and drop out
    estimator: logit
    formula: member ~ married + lwage + i(year)
    effects: fixed
  dynamic:          # Wooldridge (2005): the effect depends on the first outcome and on the regressor's mean
    estimator: probit
    formula: member ~ lag(member) + first(member) + married + mean(married_later) + exper
    effects: random
    points: 32

expect:
  - models.random.coefficients.sigma_u.estimate > 1.69
  - models.random.coefficients.sigma_u.estimate < 1.71
  - models.fixed.stats.n_groups_dropped = 299
  - models.dynamic.coefficients.lag(member,1).estimate > 0.878
  - models.dynamic.coefficients.lag(member,1).estimate < 0.880
