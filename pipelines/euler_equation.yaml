# The consumption Euler equation of Hansen and Singleton (1982), by nonlinear GMM: with discount factor beta and risk
# aversion gamma, E[beta × (consumption growth)^−gamma × return − 1] = 0 given anything known a month before.
data:
  path: ../sample_data/asset_returns.parquet
  time: period

models:
  euler:
    estimator: nonlinear_gmm
    parameters: {beta: 1, gamma: 1}                         # starting values
    residuals: ["beta * power(consrat, -gamma) * ewr - 1"]  # SQL in columns and parameters
    instruments: ["lag(consrat, 1:2)", "lag(ewr, 1:2)"]     # and a constant
    iterate: true

expect:
  - models.euler.coefficients.beta.estimate > 0.9915
  - models.euler.coefficients.beta.estimate < 0.9917
  - models.euler.coefficients.gamma.estimate > 1.34
  - models.euler.coefficients.gamma.estimate < 1.35
  - models.euler.tests.hansen.p_value < 0.05  # the data reject the model
