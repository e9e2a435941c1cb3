"""Times hilbertvi beside its peers. Writes results/benchmark.md and results/benchmark.png.

Every run is a new process, which first solves a tiny case so that imports are not timed. The speed of
a machine drifts, so close rivals take turns for several rounds.
"""

import importlib
import json
import math
import os
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path

from case import SOLVING

MODULES = (
    "overhead",
    "volterra",
    "integral",
    "obstacle",
    "control",
    "state_bounds",
    "in_time",
    "assembly",
    "paths",
    "cones",
)
MAX_SECONDS, MAX_GIB, ROUNDS, REPEATS, SECONDS_FOR_REPEATS = 120, 12, 3, 3, 2


def child(module, index, name):
    os.environ["HILBERTVI_CHOLMOD"] = "0"  # the default install, unless a case says otherwise
    resource.setrlimit(resource.RLIMIT_AS, (MAX_GIB * 2**30,) * 2)
    case = importlib.import_module(module).CASES[int(index)]
    case.contenders[name](case.warm_up)
    if name == "hilbertvi" and case.is_compiled:
        importlib.import_module("hilbertvi.spaces.compiled.loop").load_all()
    times, peaks = [], []
    while len(times) < REPEATS and sum(times) < SECONDS_FOR_REPEATS:
        SOLVING.clear()
        began = time.perf_counter()
        answer = case.contenders[name](case.size)
        times.append(time.perf_counter() - began)
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
    found = {"times": times, "peak": peaks[0], "solving": sum(SOLVING) / times[-1]}
    print("\n" + json.dumps({**found, "error": float(case.error(case.size, answer))}))


def measured(module, index, name):
    try:
        command = [sys.executable, __file__, "--child", module, str(index), name]
        run = subprocess.run(command, capture_output=True, text=True, timeout=MAX_SECONDS)
    except subprocess.TimeoutExpired:
        return {"failure": f"over {MAX_SECONDS} s"}
    if run.returncode:
        return {"failure": (run.stderr.strip().splitlines() or [f"exit {run.returncode}"])[-1][:60]}
    found = json.loads(run.stdout.splitlines()[-1])
    return found if found["error"] <= 1 else {**found, "failure": f"{found['error']:.2g} times the allowed error"}


def contest(module, index, case):
    """Later rounds leave out the peers that failed, or that took twice as long as another in their row."""
    runs = {name: measured(module, index, name) for name in case.contenders}
    seconds = {name: min(run["times"]) for name, run in runs.items() if "failure" not in run}
    rows = [[name for name in names if name in seconds] for names, _ in case.rivals]
    close = [name for row in rows for name in row if seconds[name] < 2 * min(map(seconds.get, row))]
    for turn in range(1, ROUNDS):
        for name in ["hilbertvi", *close]:
            if "failure" not in runs[name] and turn * seconds[name] < MAX_SECONDS / 2:
                run = measured(module, index, name)
                runs[name] = {**run, "times": runs[name]["times"] + run.get("times", []), "peak": runs[name]["peak"]}
    return runs


def described(name, run):
    seconds = statistics.median(run.get("times", [0]))
    alone = f" (solve {seconds * run['solving']:.2g})" if run.get("solving") else ""
    figures = f"{seconds:.3g} s{alone}, {run['peak']:.2f} GiB" if "times" in run else ""
    return f"{name}: {figures}" + (f"{', ' if figures else ''}failed ({run['failure']})" if "failure" in run else "")


def compared(ours, peers):
    """The ratio of the median times to the quickest peer's that succeeded, and its range over the repeats."""
    passed = [run["times"] for run in peers if "failure" not in run]
    if "failure" in ours or not passed:
        return (math.inf if "failure" in ours else math.nan,) * 3
    best, times = min(passed, key=statistics.median), ours["times"]
    return statistics.median(times) / statistics.median(best), min(times) / max(best), max(times) / min(best)


def draw(bars, path):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(9, 1 + 0.32 * len(bars)), layout="constrained")
    for row, (_, (ratio, low, high), aim) in enumerate(bars):
        ax.plot([low, high], [row, row], color="#0072B2")
        ax.plot(ratio, row, "o", color="#0072B2", label=None if row else "measured, with its range")
        ax.plot(aim, row, "|", color="black", markersize=14, label=None if row else "our aim")
    ax.axvline(1, color="grey", linewidth=0.8)
    ax.set(xscale="log", xlabel="our time ÷ the best peer's", ylim=(len(bars) - 0.5, -0.5))
    ax.set_yticks(range(len(bars)), [label for label, _, _ in bars])
    figure.legend(loc="outside upper right", ncols=2)
    figure.savefig(path, dpi=110)


def main(modules):
    lines, bars = ["| Case | hilbertvi | Peers | Ratio (range) | Aim |", "|---|---|---|---|---|"], []
    for module, _, pattern in (name.partition(":") for name in modules):
        for index, case in enumerate(importlib.import_module(module).CASES):
            if pattern not in case.name:
                continue
            runs = contest(module, index, case)
            for names, aim in case.rivals:
                ratio = compared(runs["hilbertvi"], [runs[name] for name in names])
                verdict = "no peer finished" if math.isnan(ratio[0]) else "{:.2g} ({:.2g} to {:.2g})".format(*ratio)
                cells = [
                    case.name,
                    described("", runs["hilbertvi"])[2:],
                    "; ".join(described(n, runs[n]) for n in names),
                ]
                lines.append(f"| {' | '.join(cells)} | {verdict} | {aim}{', missed' * (ratio[0] > aim)} |")
                print(lines[-1], flush=True)
                if math.isfinite(ratio[0]):
                    best = next(name for name in names if compared(runs["hilbertvi"], [runs[name]]) == ratio)
                    bars.append((f"{case.name} ({best})", ratio, aim))
    Path("results").mkdir(exist_ok=True)
    Path("results/benchmark.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    draw(bars, "results/benchmark.png")


if __name__ == "__main__":
    child(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main(sys.argv[1:] or MODULES)
