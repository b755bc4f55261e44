"""Measures panelmill beside its peers on simulated panels, each run in a fresh process.

Prints Markdown tables, and leaves them in the data folder as report.md, beside chart.svg. At full scale the panels
take about 15 GB of disk, and the large tasks 15 GB more while they run. The exit code is 1 if panelmill fails or an
answer is wrong; a missed target of time or memory is only reported.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import report
from checks import Check
from panels import Store
from peers import PEERS
from process import MACHINE_MEMORY, MB, Limits
from runner import OURS, REPEAT_BUDGET, Runner
from tasks import GROUPS, TASKS

ROOT = Path(__file__).resolve().parent.parent


def parse() -> argparse.Namespace:
    listing = "\n".join(f"  {group}: {' '.join(tasks)}" for group, tasks in GROUPS.items())
    parser = argparse.ArgumentParser(
        "bench/run",
        description=__doc__,
        epilog=f"groups and their tasks:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("tasks", nargs="*", metavar="TASK", help="tasks or groups of them (default: all)")
    add("--peers", help=f"all, none, or some of {','.join(PEERS)} (default: each task's usual ones)")
    add("--scale", type=float, default=1.0, help="multiplies the size of every panel")
    add("--repeats", type=int, default=7, help="rounds, of which the fastest counts; slow runs sit out")
    add("--timeout", type=float, default=240.0, help="seconds after which a peer is stopped")
    add("--max-memory", type=int, default=MACHINE_MEMORY * 3 // 4 // MB, help="MB at which a program is stopped")
    add("--binary", type=Path, help="the panelmill to measure (default: builds the release profile)")
    add("--data-dir", type=Path, default=ROOT / "target/bench/data", help="keeps the panels between runs")
    options = parser.parse_args()
    if options.peers is not None:
        options.peers = {"all": list(PEERS), "none": []}.get(options.peers, options.peers.split(","))
    unknown = set(options.tasks) - {*GROUPS, *TASKS} | set(options.peers or []) - set(PEERS)
    if unknown:
        parser.error(f"no task or peer is called {', '.join(sorted(unknown))}")
    options.tasks = dict.fromkeys(task for name in options.tasks or GROUPS for task in GROUPS.get(name, [name]))
    return options


def build() -> Path:
    subprocess.run(["cargo", "build", "--release", "--locked", "--target-dir", ROOT / "target"], cwd=ROOT, check=True)
    return ROOT / "target/release/panelmill"


def main() -> int:
    options = parse()
    store = Store((options.binary or build()).resolve(), options.data_dir.resolve(), options.scale)
    store.folder.mkdir(parents=True, exist_ok=True)
    runner = Runner(store, Limits(options.timeout, options.max_memory * MB), options.peers)
    setting = (
        f"Machine: {report.machine()}. Versions: {report.versions(store.binary)}.\n\n"
        f"Each time is the fastest of up to {options.repeats} runs, with the files in the page cache. The programs "
        f"take turns, and one sits out once it has had {REPEAT_BUDGET:.0f} s. panelmill's time is that of its whole "
        "process. A peer's leaves out Python's start and imports, and gretl's is its estimation alone. The floor is a "
        "bare DataFusion scan of the same columns."
    )
    checks: list[Check] = []
    for group in GROUPS.values():
        steps = [step for task, steps in group.items() if task in options.tasks for step in steps]
        for _ in range(options.repeats):
            runner.next_round()
            for step in steps:
                list(step(runner))
        runner.settle()
        checks += [check for step in steps for check in step(runner)]
        # Written after each group, so that an interrupted run keeps what it has.
        if steps:
            (store.folder / "report.md").write_text(report.markdown(setting, checks, runner.results))
            (store.folder / "chart.svg").write_text(report.chart(runner.results))
    print(report.markdown(setting, checks, runner.results), end="")
    failed = any(programs[OURS].failure for programs in runner.results.values() if OURS in programs)
    return int(failed or any(check.about_answers and not check.met for check in checks))


if __name__ == "__main__":
    sys.exit(main())
