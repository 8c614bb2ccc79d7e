"""Running, timing and scoring whole processes."""

import csv
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

THREADS = 2


def measure(command: str) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and the peak MB of the largest process of a shell command."""
    with tempfile.TemporaryFile() as messages:
        start = time.perf_counter()
        child = subprocess.Popen(["bash", "-o", "pipefail", "-c", command], stdout=subprocess.DEVNULL, stderr=messages)
        _, status, usage = os.wait4(child.pid, 0)
        wall = time.perf_counter() - start
        if status:
            messages.seek(0)
            sys.exit(f"{command}\nfailed:\n{messages.read().decode()[-2000:]}")
    return wall, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def side_by_side(commands: dict[str, str], repeats: int, threads: int) -> None:
    """Run the commands in turn, several times over, and print a table of medians."""
    runs = {name: [] for name in commands}
    for _ in range(repeats):
        for name, command in commands.items():
            runs[name].append(measure(command))
    print("| Run | Wall s (range) | CPU s | On one thread, % | Peak MB |\n|---|---|---|---|---|")
    for name, figures in runs.items():
        wall, cpu, memory = zip(*figures, strict=True)
        seconds = f"{statistics.median(wall):.1f} ({min(wall):.1f} to {max(wall):.1f})"
        cpu_seconds = statistics.median(cpu)
        serial = one_thread_share(statistics.median(wall), cpu_seconds, threads)
        print(f"| {name} | {seconds} | {cpu_seconds:.1f} | {100 * serial:.0f} | {max(memory):,.0f} |", flush=True)


def one_thread_share(wall: float, cpu: float, threads: int) -> float:
    """The share of the wall time on one thread, if all of them work for the rest. Waiting for the disk adds to it."""
    if threads == 1:
        return 1.0
    return min(max((threads - cpu / wall) / (threads - 1), 0.0), 1.0)


def step(folder: Path, product: str, command: str) -> None:
    """Run a command in a folder, unless what it makes is there."""
    if not (folder / product).exists():
        measure(f"cd {shlex.quote(str(folder))}; {command}")


def evaluate(truth: Path, estimate: Path) -> dict[str, dict[str, float]]:
    """The overall measures of `isoem evaluate`, for isoforms and for genes."""
    printed = subprocess.run(["isoem", "evaluate", truth, estimate], capture_output=True, text=True, check=True).stdout
    rows = [row for row in csv.DictReader(printed.splitlines(), delimiter="\t") if row["range"] == "all"]
    return {row["level"]: {name: float(row[name]) for name in ("r2", "mpe", "ef15", "spearman")} for row in rows}
