"""Fits one model with one peer and prints the numbers as JSON: `peers.py PEER REQUEST`.

The clock runs from opening the file to having standard errors. Imports are left out, in the peer's favour, and so is
gretl's reading of the data.
"""

import importlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

CLUSTERED = {"CRV1": "id"}


@dataclass(frozen=True)
class Request:
    path: str
    estimator: str
    columns: list[str]
    regressors: list[str]
    formula: str  # in fixest's syntax


@dataclass(frozen=True)
class Answer:
    terms: dict[str, tuple[float, float]]  # estimate and standard error
    seconds: float | None = None  # if the peer keeps its own time


def pairs(estimates: Any, errors: Any) -> dict[str, tuple[float, float]]:
    return {term: (float(estimate), float(errors[term])) for term, estimate in estimates.items()}


def read(request: Request) -> Any:
    import polars

    return polars.read_parquet(request.path, columns=request.columns)


def floor(request: Request) -> Answer:
    """A bare scan. Sums, unlike counts and extremes, cannot be answered from the file's statistics."""
    import datafusion

    context = datafusion.SessionContext()
    context.register_parquet("panel", request.path)
    text = {field.name for field in context.table("panel").schema() if "string" in str(field.type)}
    sums = (f"sum(octet_length({name}))" if name in text else f"sum({name})" for name in request.columns)
    context.sql(f"SELECT {', '.join(sums)} FROM panel").collect()
    return Answer({})


def fixest_like(package: Any, request: Request) -> Answer:
    estimate = package.fepois if request.estimator == "poisson" else package.feols
    fit = estimate(request.formula, read(request), vcov=CLUSTERED, copy_data=False, store_data=False, lean=True)
    return Answer(pairs(fit.coef(), fit.se()))


def fereg(request: Request) -> Answer:
    return fixest_like(importlib.import_module("fereg"), request)


def pyfixest(request: Request) -> Answer:
    return fixest_like(importlib.import_module("pyfixest"), request)


def hdfe_stream(request: Request) -> Answer:
    import polars
    from hdfe_stream import feols_stream, fepois_stream

    estimate = fepois_stream if request.estimator == "poisson" else feols_stream
    with tempfile.TemporaryDirectory(dir=Path(request.path).parent) as scratch:
        fit = estimate(request.formula, polars.scan_parquet(request.path), workdir=scratch, vcov=CLUSTERED)
    return Answer({term: (fit.beta[k], fit.se[k]) for k, term in enumerate(fit.coefnames)})


def linearmodels(request: Request) -> Answer:
    from linearmodels import PanelOLS, RandomEffects

    frame = read(request).to_pandas().set_index(["id", "year"])
    y, x = frame["y"], frame[request.regressors]
    if request.estimator == "re":
        model = RandomEffects(y, x.assign(constant=1.0), check_rank=False)
    else:
        model = PanelOLS(y, x, entity_effects=True, check_rank=False)
    fit = model.fit(cov_type="clustered", cluster_entity=True, group_debias=True)
    return Answer(pairs(fit.params[request.regressors], fit.std_errors))


def gretl(request: Request) -> Answer:
    """Two-step difference GMM on all lags, with Windmeijer's errors."""
    terms = ["lag(y,1)", *request.regressors]
    script = f"""
        open "{request.path}" --quiet
        setobs id year --panel-vars
        set stopwatch
        dpanel 1 ; y {" ".join(request.regressors)} --two-step --quiet
        scalar seconds = $stopwatch
        printf "%25.16g", seconds ~ $coeff' ~ $stderr'
    """
    with tempfile.NamedTemporaryFile("w", suffix=".inp") as file:
        file.write(script)
        file.flush()
        output = subprocess.check_output(["gretlcli", "--english", "--tool", file.name], text=True)
    seconds, *numbers = map(float, output.split()[-1 - 2 * len(terms) :])
    return Answer({term: (numbers[k], numbers[len(terms) + k]) for k, term in enumerate(terms)}, seconds)


# Each peer, with the modules that are imported before its clock starts.
PEERS: dict[str, tuple[Callable[[Request], Answer], list[str]]] = {
    "floor": (floor, ["datafusion"]),
    "fereg": (fereg, ["polars", "fereg"]),
    "pyfixest": (pyfixest, ["polars", "pyfixest.estimation"]),
    "hdfe-stream": (hdfe_stream, ["hdfe_stream", "pyfixest.estimation"]),
    "linearmodels": (linearmodels, ["polars", "pyarrow", "linearmodels"]),
    "gretl": (gretl, []),
}


def main(peer: str, request: str) -> None:
    fit, modules = PEERS[peer]
    for module in modules:
        importlib.import_module(module)
    start = time.perf_counter()
    answer = fit(Request(**json.loads(request)))
    print(json.dumps({"seconds": answer.seconds or time.perf_counter() - start, "terms": answer.terms}))


if __name__ == "__main__":
    main(*sys.argv[1:])
