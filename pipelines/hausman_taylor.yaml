# The return to schooling (ed) in the wage panel of Cornwell and Rupert (1988). Schooling is constant, so fixed effects
# cannot estimate it, and it goes with ability, so random effects are biased. Hausman and Taylor (1981) instrument it
# with the individual means of the exogenous regressors that do vary.
data:
  path: ../sample_data/cornwell_rupert.parquet
  id: id
  time: year

models:
  hausman_taylor:
    estimator: hausman_taylor
    formula: &wages lwage ~ occ + south + smsa + ind + exp + exp2 + wks + ms + union + fem + blk + ed
    endogenous: &related_to_ability [exp, exp2, wks, ms, union, ed]
  amemiya_macurdy:  # each year's value of those regressors is an instrument too
    estimator: hausman_taylor
    formula: *wages
    endogenous: *related_to_ability
    method: amemiya_macurdy

expect:
  - models.hausman_taylor.coefficients.ed.estimate > 0.1375
  - models.hausman_taylor.coefficients.ed.estimate < 0.1385
  - models.amemiya_macurdy.coefficients.ed.estimate > 0.1365
  - models.amemiya_macurdy.coefficients.ed.estimate < 0.1375
