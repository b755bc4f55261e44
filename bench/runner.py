"""Runs jobs with panelmill and its peers, each once a round, and remembers what they measured."""

import json
import math
import shutil
import sys
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from panels import Data, Panel, Store
from peers import Request
from process import MB, Limits, measure

OURS = "panelmill"
# A program is not repeated once its runs of a job have taken this many seconds.
REPEAT_BUDGET = 20.0


@dataclass(frozen=True)
class Job:
    title: str
    panel: Panel
    # Each model's keys, over those that `simulate` suggests. The first model's numbers are the ones compared.
    models: tuple[dict[str, Any], ...] = ({},)
    more_terms: tuple[str, ...] = ()
    where: str | None = None
    derive: dict[str, str] = field(default_factory=dict)
    limit_mb: int | None = None
    threads: int | None = None

    def under(self, limit_mb: int) -> "Job":
        return replace(self, title=f"{self.title}, limit {limit_mb} MB", limit_mb=limit_mb)

    def on(self, threads: int) -> "Job":
        return replace(self, title=f"{self.title}, `--threads {threads}`", threads=threads)

    def pipeline(self, data: Data) -> dict[str, Any]:
        models = {f"m{index}": data.model | keys for index, keys in enumerate(self.models)}
        for model in models.values():
            if self.more_terms:
                model["formula"] = " + ".join([model["formula"], *self.more_terms])
        source = {"path": str(data.path), "id": "id", "time": "year"} | ({"where": self.where} if self.where else {})
        return {"data": source, "derive": self.derive, "models": models}

    def request(self, data: Data) -> Request:
        model = self.pipeline(data)["models"]["m0"]
        formula = model["formula"] if "|" in model["formula"] else f"{model['formula']} | id"
        regressors = [f"x{k + 1}" for k in range(self.panel.regressors)]
        columns = ["id", "year", "y", *regressors, *(name for name in ("firm", "category") if name in formula)]
        return Request(str(data.path), model["estimator"], columns, regressors, formula)


@dataclass(frozen=True)
class Result:
    """The fastest of the repeats, with the highest peak. After a failure the time is not a number."""

    rows: int
    seconds: float = math.nan
    peak: int = 0
    terms: dict[str, tuple[float, float]] = field(default_factory=dict)
    results_json: str = ""
    failure: str | None = None

    def or_better(self, earlier: "Result") -> "Result":
        fastest = earlier if earlier.seconds < self.seconds else self
        return replace(fastest, peak=max(self.peak, earlier.peak))

    def distance(self, other: "Result") -> tuple[float, float]:
        """The largest relative differences from another result: in its estimates, and in its standard errors."""
        if not other.terms or not other.terms.keys() <= self.terms.keys():
            return math.nan, math.nan
        both = [(*self.terms[term], *theirs) for term, theirs in other.terms.items()]
        if not all(math.isfinite(value) for values in both for value in values):
            return math.nan, math.nan
        estimates = max(abs(b - their_b) / max(abs(b), se) for b, se, their_b, _ in both)
        return estimates, max(abs(se - their_se) / se for _, se, _, their_se in both)


@dataclass
class Runner:
    store: Store
    limits: Limits
    peers: list[str] | None  # None leaves the choice to each task
    results: dict[str, dict[str, Result]] = field(default_factory=dict)  # by job title and program
    spent: dict[tuple[str, str], float] = field(default_factory=dict)  # seconds, for those that may still be repeated
    due: set[tuple[str, str]] = field(default_factory=set)

    def next_round(self) -> None:
        """Programs take turns, so that a busy spell of the machine does not fall on one side of a ratio."""
        self.due = {key for key, seconds in self.spent.items() if seconds < REPEAT_BUDGET}

    def settle(self) -> None:
        """Makes the results so far final."""
        self.spent, self.due = {}, set()

    def result(self, job: Job, program: str = OURS) -> Result:
        known, key = self.results.setdefault(job.title, {}), (job.title, program)
        if program not in known or key in self.due:
            self.due.discard(key)
            # gretl reads no Parquet; the same seed gives it the same rows as CSV.
            data = self.store.get(replace(job.panel, extension="csv") if program == "gretl" else job.panel)
            data.warm()
            result = self.ours(job, data) if program == OURS else self.peer(program, job, data)
            figures = result.failure or f"{result.seconds:.2f} s, {result.peak // MB:,} MB"
            print(f"{job.title} · {program}: {figures}", file=sys.stderr)
            self.spent[key] = self.spent.get(key, 0.0) + result.seconds
            known[program] = result.or_better(known.get(program, result))
        return known[program]

    def ours(self, job: Job, data: Data) -> Result:
        folder = self.store.folder
        pipeline, out = folder / "pipeline.yaml", folder / "results"
        pipeline.write_text(json.dumps(job.pipeline(data), indent=1))
        shutil.rmtree(out, ignore_errors=True)
        command = [str(self.store.binary), "run", str(pipeline), f"--out={out}", f"--spill-dir={folder}", "--quiet"]
        command += [f"--memory-limit={job.limit_mb}MB"] if job.limit_mb else []
        command += [f"--threads={job.threads}"] if job.threads else []
        # Only the peers are cut short: the largest jobs have no peer, and take minutes by design.
        outcome = measure(command, replace(self.limits, seconds=math.inf))
        if outcome.failure:
            return Result(data.rows, failure=outcome.failure)
        text = (out / "results.json").read_text()
        rows = json.loads(text)["models"]["m0"]["coefficients"]
        terms = {row["term"]: (row["estimate"], row["std_error"] or math.nan) for row in rows}
        return Result(data.rows, outcome.seconds, outcome.peak, terms, text)

    def peer(self, peer: str, job: Job, data: Data) -> Result:
        if peer == "gretl" and not shutil.which("gretlcli"):
            return Result(data.rows, failure="not installed; it is the system package `gretl`")
        script, request = Path(__file__).with_name("peers.py"), json.dumps(asdict(job.request(data)))
        outcome = measure([sys.executable, "-B", str(script), peer, request], self.limits)
        if outcome.failure:
            return Result(data.rows, failure=outcome.failure)
        answer = json.loads(outcome.stdout.splitlines()[-1])
        return Result(data.rows, answer["seconds"], outcome.peak, answer["terms"])
