"""What is measured. A panel has 1M individuals, 10 years and 8 regressors unless it says otherwise."""

from dataclasses import replace

from checks import Step, bounded, discard, identical, linear, race, recovers, same_as, second_thread, within
from panels import Panel
from runner import Job

YEARLY = "--layout=period"
ALL_LAGS = {"gmm": [{"terms": ["y"], "lags": [2, 99]}]}

FE = Job("`fe`, ordered by id", Panel())
FE_YEARLY = Job("`fe`, a file a year", Panel(flags=YEARLY))
FE_SHUFFLED = Job("`fe`, shuffled", Panel(flags="--layout=shuffled"))
FIVE = Job(
    "`ols`, `fe`, `fd`, `be` and `re` together",
    Panel(),
    ({}, {"estimator": "ols"}, {"estimator": "fd"}, {"estimator": "be", "vcov": "iid"}, {"estimator": "re"}),
)
RE = Job("`re`", Panel("random-effects"))
RE_YEARLY = Job("`re`, a file a year", Panel("random-effects", flags=YEARLY))
WORKER_FIRM = Job("worker, firm and year effects", Panel("worker-firm"))
POISSON = Job("fixed-effects Poisson", Panel("poisson"))
DIFF_GMM = Job(
    "two-step `diff_gmm`",
    Panel("dynamic", individuals=100_000, regressors=1),
    ({"estimator": "diff_gmm", **ALL_LAGS},),
)
SYSTEM_GMM = Job("two-step `system_gmm`, a file a year", Panel("dynamic", flags=YEARLY), (ALL_LAGS,))
THREE_STAGE = Job("`3sls`", Panel("system"))
PROBIT = Job("random-effects probit", Panel("probit"))
SMALL_PROBIT = Job("random-effects probit, a tenth of the rows", Panel("probit", individuals=100_000))
DERIVED = {
    "d1": "ln(1 + x1 * x1)",
    "d2": "x2 * x3",
    "d3": "CASE WHEN x4 > 0 THEN x4 ELSE 0 END",
    "d4": "exp(x5 / 4)",
    "d5": "sqrt(abs(x6))",
}


def frugal(job: Job, limit_mb: int = 256) -> list[Step]:
    return [bounded(job.under(limit_mb)), recovers(job.under(limit_mb))]


def tenfold(*jobs: Job) -> list[Step]:
    """The jobs on ten times the rows, against runs whose rows do not fit either. All share the last one's panel."""
    panel = replace(jobs[-1].panel, individuals=10_000_000)
    large = [replace(job, title=f"{job.title}, ten times the rows", panel=panel).under(1024) for job in jobs]
    growth = [linear(big, 1.5, job.under(256)) for big, job in zip(large, jobs, strict=True)]
    return [*growth, *map(bounded, large), recovers(large[-1]), discard(large[-1])]


def shape(title: str, panel: Panel, more_terms: tuple[str, ...] = ()) -> list[Step]:
    job = Job(f"`fe`, {title}", panel, more_terms=more_terms)
    return [race(job, "floor", "fereg"), recovers(job)]


FILTERED = Job(
    "`fe`, a `where` and five `derive`",
    Panel(),
    more_terms=tuple(DERIVED),
    where="x1 > -2 AND year <> 2005",
    derive=DERIVED,
)
SLOWER_PEERS = "pyfixest hdfe-stream linearmodels"

GROUPS: dict[str, dict[str, list[Step]]] = {
    "speed": {
        "fe": [race(FE, f"floor fereg {SLOWER_PEERS}", fereg=4), within(FE, 2, FE, "floor")],
        "five-models": [within(FIVE, 2, FE)],
        "threads": [second_thread(FE, 1.7), identical(FE, FE.on(1), FE.on(2))],
        "fe-yearly": [race(FE_YEARLY, "floor fereg", SLOWER_PEERS, fereg=2.5), same_as(FE_YEARLY, FE)],
        "fe-shuffled": [race(FE_SHUFFLED, "floor fereg", SLOWER_PEERS, fereg=2), same_as(FE_SHUFFLED, FE)],
        "worker-firm": [race(WORKER_FIRM, "floor fereg hdfe-stream", "pyfixest", fereg=3)],
        "poisson": [race(POISSON, "floor fereg", "pyfixest hdfe-stream", fereg=4)],
        "re": [race(RE, "floor linearmodels", linearmodels=50)],
        "diff-gmm": [race(DIFF_GMM, "floor gretl", gretl=15)],
        "probit": [within(SMALL_PROBIT, 2, FE, "fereg"), recovers(SMALL_PROBIT)],
    },
    "memory": {
        "fe-memory": [
            *frugal(FE_SHUFFLED),
            identical(FE_SHUFFLED, FE_SHUFFLED.under(256), FE_SHUFFLED.under(512).on(1)),
        ],
        "worker-firm-memory": [*frugal(WORKER_FIRM, 512), identical(WORKER_FIRM, WORKER_FIRM.under(512))],
        "system-gmm-memory": frugal(SYSTEM_GMM),
        "3sls-memory": frugal(THREE_STAGE),
        "probit-memory": frugal(PROBIT),
    },
    "shapes": {
        "wide": shape("200 regressors", Panel(individuals=100_000, regressors=200)),
        "levels": shape(
            "a factor of 500 levels", Panel(individuals=100_000, flags="--categories=500"), ("i(category)",)
        ),
        "text-ids": shape("text ids", Panel(flags="--text-ids")),
        "short": shape("2 periods", Panel(individuals=5_000_000, periods=2)),
        "long": shape("50 long individuals", Panel(individuals=50, periods=100_000)),
        "giant": shape("one individual with a tenth of the rows", Panel(individuals=900_000, flags="--giant=0.1")),
        "many-files": shape("5,000 files", Panel(flags="--files=5000")),
        "one-row-group": shape("one row group", Panel(individuals=2_000_000, flags="--row-group-rows=20000000")),
        "derive": [race(FILTERED, "floor"), recovers(FILTERED)],
    },
    "large": {
        "static-large": tenfold(FE_YEARLY, RE_YEARLY),
        "system-gmm-large": tenfold(SYSTEM_GMM),
    },
}

TASKS = {name: steps for group in GROUPS.values() for name, steps in group.items()}
