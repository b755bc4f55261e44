"""Runs one command in a fresh process, and measures its time and peak memory."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path

MB = 1 << 20
PAGE = os.sysconf("SC_PAGE_SIZE")
MACHINE_MEMORY = PAGE * os.sysconf("SC_PHYS_PAGES")


@dataclass(frozen=True)
class Limits:
    seconds: float
    memory: int


@dataclass(frozen=True)
class Outcome:
    seconds: float
    peak: int
    stdout: str
    failure: str | None


def resident(pid: int) -> int:
    """The bytes a process holds now, where the system says."""
    try:
        return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * PAGE
    except OSError:
        return 0


def kill(pid: int) -> None:
    with contextlib.suppress(ProcessLookupError):
        os.killpg(pid, signal.SIGKILL)


class Watchdog(threading.Thread):
    """Ends a process that passes its limits, before the system has to choose a victim."""

    def __init__(self, pid: int, limits: Limits) -> None:
        super().__init__(daemon=True)
        self.pid, self.limits = pid, limits
        self.done = threading.Event()
        self.reason: str | None = None

    def run(self) -> None:
        deadline = time.monotonic() + self.limits.seconds
        while self.reason is None:
            if self.done.wait(0.1):
                return
            if time.monotonic() > deadline:
                self.reason = f"timed out after {self.limits.seconds:g} s"
            elif resident(self.pid) > self.limits.memory:
                self.reason = f"out of memory at {self.limits.memory // MB:,} MB"
        kill(self.pid)


def explain(code: int, stderr: str) -> str:
    if code == -signal.SIGKILL or "MemoryError" in stderr:
        return "out of memory"
    last_line = stderr.strip().rpartition("\n")[2]
    return f"exit code {code}: {last_line[:160]}"


def measure(command: list[str], limits: Limits) -> Outcome:
    """A child's peak starts from its parent's size, so the benchmark's own process imports nothing large."""
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        start = time.perf_counter()
        child = subprocess.Popen(command, stdout=stdout, stderr=stderr, start_new_session=True)
        watchdog = Watchdog(child.pid, limits)
        watchdog.start()
        try:
            _, status, usage = os.wait4(child.pid, 0)
        except KeyboardInterrupt:
            kill(child.pid)
            raise
        seconds = time.perf_counter() - start
        watchdog.done.set()
        child.returncode = code = os.waitstatus_to_exitcode(status)
        stdout.seek(0)
        stderr.seek(0)
        failure = (watchdog.reason or explain(code, stderr.read())) if code else None
        return Outcome(seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024), stdout.read(), failure)
