# A stochastic cost frontier for banks (Lucchetti, Papi and Zazzaro 2001). Cost exceeds the frontier by noise and by
# a half-normal inefficiency.
data:
  path: ../sample_data/bank_costs.parquet

derive:  # dividing by one input's price makes cost homogeneous of degree one in prices
  lcost: ln(vc / p3)
  lp1: ln(p1 / p3)
  lp2: ln(p2 / p3)

models:
  frontier:
    estimator: frontier
    formula: lcost ~ log(q1) + log(q2) + lp1 + lp2
    cost: true

expect:
  - models.frontier.stats.mean_efficiency > 0.9085
  - models.frontier.stats.mean_efficiency < 0.9095
