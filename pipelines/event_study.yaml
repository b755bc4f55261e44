# Difference in differences as an event study, on synthetic data. Half of the individuals are treated from 2006.
# With staggered adoption and effects that differ between cohorts, this regression is biased (Sun and Abraham 2021).
data:
  path: ../sample_data/simulated.parquet
  id: id
  time: year

derive:
  # Years since treatment. The untreated stay at the reference, the year before it.
  event: CASE WHEN id <= 250 THEN year - 2006 ELSE -1 END
  # The effect to be found: 1 in the first year, and 0.5 more in each year after.
  outcome: y + CASE WHEN event >= 0 THEN 1 + 0.5 * event ELSE 0 END

models:
  event_study:
    estimator: fe
    formula: outcome ~ i(event, ref=-1) + x1 + x2 + x3 | year
    vcov: cluster

tests:
  parallel_trends:  # the two groups should move together before the treatment
    test: wald
    model: event_study
    hypothesis: ["event::-5 = 0", "event::-4 = 0", "event::-3 = 0", "event::-2 = 0"]

expect:
  - tests.parallel_trends.p_value > 0.05
  # The intervals cover the true effects.
  - models.event_study.coefficients.event::0.conf_low < 1
  - models.event_study.coefficients.event::0.conf_high > 1
  - models.event_study.coefficients.event::4.conf_low < 3
  - models.event_study.coefficients.event::4.conf_high > 3
