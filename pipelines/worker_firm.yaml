# A wage equation with worker, firm and year effects, in the manner of Abowd, Kramarz and Margolis (1999), on
# synthetic data. Workers who change firms tell the first two kinds of effect apart.
data:
  path: ../sample_data/worker_firm.parquet
  id: worker
  time: year

models:
  wages:
    estimator: ols
    # Effects after the bar are absorbed: memory follows their levels, not the rows.
    # Schooling never changes for a worker, so the results list it as omitted.
    formula: lwage ~ hours + school + training | worker + firm + year
    vcov: {cluster: [worker, firm]}

expect:
  - models.wages.dropped_rows.singleton = 85  # rows alone in a level, which its effect fits exactly
  - models.wages.omitted.0 = school
  - models.wages.coefficients.training.estimate > 0.1745
  - models.wages.coefficients.training.estimate < 0.1755
