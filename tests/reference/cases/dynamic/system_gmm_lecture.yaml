# UK employment: the system GMM rows of Llull's lecture table.
data:
  path: ../../data/abdata.parquet
  id: firm
  time: year
models:
  one_step:
    estimator: system_gmm
    formula: "n ~ lag(n) - 1"
    gmm: [{terms: ["n"], lags: [2, 99]}]
    vcov: robust
  two_step:
    estimator: system_gmm
    formula: "n ~ lag(n) - 1"
    gmm: [{terms: ["n"], lags: [2, 99]}]
    vcov: robust
    steps: 2
