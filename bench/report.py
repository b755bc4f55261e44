"""The measurements as Markdown tables and an SVG chart."""

import math
import os
import platform
import re
import shutil
import subprocess
from collections.abc import Iterable
from html import escape
from importlib.metadata import version
from pathlib import Path

from checks import Check
from process import MACHINE_MEMORY, MB
from runner import OURS, Result

Results = dict[str, dict[str, Result]]
PACKAGES = ["datafusion", "fereg", "pyfixest", "hdfe-stream", "linearmodels", "polars"]


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.machine()
    return f"{processor}, {os.cpu_count()} cores, {MACHINE_MEMORY / MB / 1024:.0f} GB, {platform.system()}"


def versions(binary: Path) -> str:
    def own(program: str) -> str:
        return subprocess.check_output([program, "--version"], text=True).splitlines()[0].replace(" version", "")

    gretl = [own("gretlcli")] if shutil.which("gretlcli") else []
    return ", ".join([own(str(binary)), *(f"{name} {version(name)}" for name in PACKAGES), *gretl])


def table(heading: str, header: str, rows: Iterable[list[str]]) -> str:
    lines = [f"| {' | '.join(cell.replace('|', '/') for cell in row)} |" for row in rows]
    rule = "| --- " * (header.count("|") + 1) + "|"
    return "\n".join([f"## {heading}", "", f"| {header} |", rule, *lines, "", ""]) if lines else ""


def check_row(check: Check) -> list[str]:
    bound, side = (check.least, "at least") if math.isfinite(check.least) else (check.most, "at most")
    start, target = [check.job.title, check.measure], f"{side} {check.form.format(bound)}"
    if math.isnan(check.value):
        return [*start, "none", target, "**not measured**"]
    return [*start, check.form.format(check.value), target, "met" if check.met else "**missed**"]


def run_rows(results: Results) -> Iterable[list[str]]:
    for title, programs in results.items():
        for index, (program, result) in enumerate(programs.items()):
            start = [title, f"{result.rows:,}", program] if index == 0 else ["", "", program]
            ratio = result.seconds / programs[OURS].seconds if program != OURS and OURS in programs else math.nan
            figures = [f"{result.seconds:.2f}", "" if math.isnan(ratio) else f"{ratio:.2f} ×", f"{result.peak // MB:,}"]
            yield [*start, result.failure, "", ""] if result.failure else start + figures


def markdown(setting: str, checks: list[Check], results: Results) -> str:
    header = "job | measure | result | target | verdict"
    return (
        f"{setting}\n\n"
        + table("Targets", header, (check_row(check) for check in checks if not check.about_answers))
        + table("Times", "job | rows | program | seconds | against panelmill | peak MB", run_rows(results))
        + table("Answers", header, (check_row(check) for check in checks if check.about_answers))
    )


def chart(results: Results) -> str:
    """Bars for each job that some peer finished. A job has a scale of its own, which starts at zero."""
    left, width, line = 110, 470, 19
    parts: list[str] = []
    y = 24
    for title, programs in results.items():
        finished = {name: result for name, result in programs.items() if name != "floor" and not result.failure}
        if OURS not in finished or len(finished) < 2:
            continue
        heading = escape(f"{title.replace('`', '')} ({finished[OURS].rows:,} rows)")
        parts.append(f'<text x="12" y="{y}" font-weight="600">{heading}</text>')
        longest = max(result.seconds for result in finished.values())
        for name, result in finished.items():
            y += line
            length, colour = max(width * result.seconds / longest, 1), "#0b6fb8" if name == OURS else "#b4bcc4"
            parts += [
                f'<text x="{left - 8}" y="{y}" text-anchor="end">{name}</text>',
                f'<rect x="{left}" y="{y - 12}" width="{length:.1f}" height="15" fill="{colour}"/>',
                f'<text x="{left + length + 6:.1f}" y="{y}">{result.seconds:.2f} s, {result.peak // MB:,} MB</text>',
            ]
        y += 32
    parts.append(f'<text x="12" y="{y - 6}" fill="#59636e">Time and peak memory. {escape(machine())}.</text>')
    style = 'font-family="Helvetica, Arial, sans-serif" font-size="13" fill="#1f2328"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" width="720" height="{y + 8}" viewBox="0 0 720 {y + 8}" {style}>'
    return "\n".join([opening, '<rect width="100%" height="100%" fill="white"/>', *parts, "</svg>\n"])
