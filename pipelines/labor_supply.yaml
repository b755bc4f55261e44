# Three likelihood models of married women's work (Mroz 1987): whether they work, how long, and for what wage.
data:
  path: ../sample_data/mroz.parquet

models:
  participation:
    estimator: probit
    formula: &works inlf ~ nwifeinc + educ + exper + I(exper^2) + age + kidslt6 + kidsge6
    margins: average  # effects on the probability; that of exper covers its square
  hours:
    estimator: tobit
    formula: hours ~ nwifeinc + educ + exper + I(exper^2) + age + kidslt6 + kidsge6
    lower: 0          # hours are censored at zero
  wage:
    estimator: heckman
    formula: lwage ~ educ + exper + I(exper^2)
    selection: *works  # only those who work have a wage

expect:
  - models.participation.margins.kidslt6.conf_high < 0
  - models.hours.stats.n_left_censored = 325
  - models.hours.coefficients.educ.estimate > 80.64
  - models.hours.coefficients.educ.estimate < 80.65
  - models.wage.coefficients.outcome/educ.estimate > 0.1083
  - models.wage.coefficients.outcome/educ.estimate < 0.1084
  - models.wage.tests.independence.p_value > 0.05  # no sign of selection bias
