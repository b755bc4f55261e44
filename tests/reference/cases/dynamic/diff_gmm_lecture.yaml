# UK employment: the difference GMM rows of Llull's lecture tables.
data:
  path: ../../data/abdata.parquet
  id: firm
  time: year
models:
  second_lag_only:
    estimator: diff_gmm
    formula: "n ~ lag(n)"
    gmm: [{terms: ["n"], lags: [2, 2]}]
    vcov: robust
  one_step:
    estimator: diff_gmm
    formula: "n ~ lag(n)"
    gmm: [{terms: ["n"], lags: [2, 99]}]
    vcov: robust
  two_step:
    estimator: diff_gmm
    formula: "n ~ lag(n)"
    gmm: [{terms: ["n"], lags: [2, 99]}]
    steps: 2
  windmeijer:
    estimator: diff_gmm
    formula: "n ~ lag(n)"
    gmm: [{terms: ["n"], lags: [2, 99]}]
    vcov: robust
    steps: 2
  regressors:
    estimator: diff_gmm
    formula: "n ~ lag(n) + w + k"
    gmm: [{terms: ["n"], lags: [2, 99]}]
    vcov: robust
    iv: [w, k]
