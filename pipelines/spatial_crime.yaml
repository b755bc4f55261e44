# Crime in the districts of Columbus, Ohio (Anselin 1988), which resembles that of the districts next door.
data:
  path: ../sample_data/columbus.parquet

models:
  lag:    # crime itself spills over
    estimator: spatial_lag
    formula: crime ~ inc + hoval
    neighbours: &adjoining
      path: ../sample_data/columbus_neighbours.parquet  # an edge list: from, to, weight
      key: area_id                                      # the column whose values from and to hold
  error:  # only its unobserved causes do
    estimator: spatial_error
    formula: crime ~ inc + hoval
    neighbours: *adjoining

expect:
  - models.lag.tests.moran.p_value < 0.05  # least-squares residuals are spatially correlated
  - models.lag.coefficients.rho.estimate > 0.4035
  - models.lag.coefficients.rho.estimate < 0.4045
  - models.error.coefficients.lambda.estimate > 0.5205
  - models.error.coefficients.lambda.estimate < 0.5215
