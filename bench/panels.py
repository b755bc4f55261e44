"""Simulated panels on disk."""

import json
import os
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Panel:
    """What to ask of `panelmill simulate`, at full scale."""

    design: str = "static"
    individuals: int = 1_000_000
    periods: int = 10
    regressors: int = 8
    flags: str = ""
    extension: str = "parquet"

    def arguments(self, scale: float) -> list[str]:
        """The longer side of the panel is the one that is scaled."""
        sides = {"individuals": self.individuals, "periods": self.periods}
        longer = max(sides, key=sides.__getitem__)
        sides[longer] = max(round(sides[longer] * scale), 500)
        values = {"design": self.design, **sides, "regressors": self.regressors}
        return [f"--{flag}={value}" for flag, value in values.items()] + self.flags.split()


@dataclass(frozen=True)
class Data:
    path: Path
    rows: int
    model: dict[str, Any]  # the keys of a model that estimates the truth
    truth: dict[str, float]

    def warm(self) -> None:
        """Brings the files into the page cache, so that no program pays for the disk on the others' behalf."""
        buffer = bytearray(1 << 20)
        for path in self.path.iterdir() if self.path.is_dir() else [self.path]:
            with path.open("rb", buffering=0) as file:
                while file.readinto(buffer):
                    pass


@dataclass(frozen=True)
class Store:
    binary: Path
    folder: Path
    scale: float

    def home(self, panel: Panel) -> Path:
        words = [argument.removeprefix("--").replace("=", "") for argument in panel.arguments(self.scale)]
        return self.folder / "_".join([*words, panel.extension])

    def get(self, panel: Panel) -> Data:
        """Simulates the panel, unless an earlier run left it."""
        path, note = self.home(panel) / f"panel.{panel.extension}", self.home(panel) / "simulate.txt"
        if not note.exists():
            self.discard(panel)
            command = [str(self.binary), "simulate", f"--out={path}", *panel.arguments(self.scale)]
            note.write_text(subprocess.check_output(command, text=True))
            os.sync()  # or writing it back would compete with the first measurement
        lines = note.read_text().splitlines()
        keys = (line.strip().split(": ", 1) for line in lines if line.startswith("    "))
        parameters = (line.split()[1:] for line in lines if line.startswith("#   "))
        model, truth = {key: json.loads(value) for key, value in keys}, {term: float(b) for term, b in parameters}
        return Data(path, int(lines[0].split()[2]), model, truth)

    def discard(self, panel: Panel) -> None:
        shutil.rmtree(self.home(panel), ignore_errors=True)
