"""The kinds of target. Each function gives a step: it runs what it needs and says whether its target was met."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from process import MB
from runner import Job, Runner

# What the program may hold beyond --memory-limit.
ALLOWANCE_MB = 150
# Peers iterate to their own tolerances, and their small-sample factors count parameters in other ways.
ESTIMATE_TOLERANCE, ERROR_TOLERANCE = 1e-5, 1e-3
# Wide enough that 200 estimates all pass by chance.
RECOVERY_ERRORS = 4.5


@dataclass(frozen=True)
class Check:
    job: Job
    measure: str
    value: float
    form: str  # how to print the value and the bounds
    least: float = -math.inf
    most: float = math.inf
    about_answers: bool = False  # then a miss is a fault, and not slowness

    @property
    def met(self) -> bool:
        return self.least <= self.value <= self.most


Step = Callable[[Runner], Iterator[Check]]


def race(job: Job, usual: str, others: str = "", **speedups: float) -> Step:
    """Runs the usual peers, and those others that --peers names. Keywords give the speed-up wanted over a peer."""

    def step(runner: Runner) -> Iterator[Check]:
        ours = runner.result(job)
        able = f"{usual} {others}".split()
        for peer in usual.split() if runner.peers is None else [peer for peer in able if peer in runner.peers]:
            theirs = runner.result(job, peer)
            if peer in speedups:
                yield Check(job, f"speed against {peer}", theirs.seconds / ours.seconds, "{:.1f} ×", speedups[peer])
            if theirs.terms and ours.terms:
                estimates, errors = ours.distance(theirs)
                for what, gap, most in (
                    ("estimates", estimates, ESTIMATE_TOLERANCE),
                    ("errors", errors, ERROR_TOLERANCE),
                ):
                    yield Check(job, f"{what} against {peer}", gap, "{:.0e}", most=most, about_answers=True)

    return step


def within(job: Job, most: float, base: Job, peer: str | None = None) -> Step:
    """The job takes at most so many times as long as another does: ours, or a peer's."""

    def step(runner: Runner) -> Iterator[Check]:
        if peer is None or runner.peers is None or peer in runner.peers:
            theirs = runner.result(base, peer) if peer else runner.result(base)
            against = " on ".join(name for name in (peer, base.title if base != job else None) if name)
            yield Check(
                job, f"time against {against}", runner.result(job).seconds / theirs.seconds, "{:.2f} ×", most=most
            )

    return step


def second_thread(job: Job, least: float) -> Step:
    def step(runner: Runner) -> Iterator[Check]:
        gain = runner.result(job.on(1)).seconds / runner.result(job.on(2)).seconds
        yield Check(job, "speed on 2 threads against 1", gain, "{:.2f} ×", least)

    return step


def linear(job: Job, most: float, base: Job) -> Step:
    def step(runner: Runner) -> Iterator[Check]:
        small, large = runner.result(base), runner.result(job)
        growth = (large.seconds / large.rows) / (small.seconds / small.rows)
        measure = f"time per row against a tenth of the rows under {base.limit_mb} MB"
        yield Check(job, measure, growth, "{:.2f} ×", most=most)

    return step


def bounded(job: Job) -> Step:
    def step(runner: Runner) -> Iterator[Check]:
        peak = runner.result(job).peak / MB or math.nan
        yield Check(job, "peak memory", peak, "{:,.0f} MB", most=(job.limit_mb or 0) + ALLOWANCE_MB)

    return step


def recovers(job: Job) -> Step:
    def step(runner: Runner) -> Iterator[Check]:
        terms, truth = runner.result(job).terms, runner.store.get(job.panel).truth
        gaps = [abs(terms[term][0] - truth[term]) / terms[term][1] for term in truth.keys() & terms.keys()]
        whole = len(gaps) == len(truth) and all(map(math.isfinite, gaps))
        gap = max(gaps) if whole else math.nan
        yield Check(job, "distance from the truth", gap, "{:.1f} s.e.", most=RECOVERY_ERRORS, about_answers=True)

    return step


def identical(job: Job, *variants: Job) -> Step:
    def step(runner: Runner) -> Iterator[Check]:
        texts = [runner.result(each).results_json for each in (job, *variants)]
        distinct = len(set(texts)) if all(texts) else math.nan
        measure = f"distinct `results.json` in {len(texts)} settings of threads and limit"
        yield Check(job, measure, distinct, "{:.0f}", most=1, about_answers=True)

    return step


def same_as(job: Job, base: Job) -> Step:
    def step(runner: Runner) -> Iterator[Check]:
        gap = max(runner.result(job).distance(runner.result(base)))
        yield Check(job, f"results against {base.title}", gap, "{:.0e}", most=1e-10, about_answers=True)

    return step


def discard(job: Job) -> Step:
    """Frees the disk of a panel that no later task needs, once its runs are over."""

    def step(runner: Runner) -> Iterator[Check]:
        if not runner.spent:
            runner.store.discard(job.panel)
        yield from ()

    return step
