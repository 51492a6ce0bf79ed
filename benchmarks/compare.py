"""Time linfit beside R and the Python peers that are installed, check the answers, and write a table and a chart.

    python benchmarks/compare.py [--limit SECONDS] [--output FOLDER] [WORKLOAD ...]

Each job runs in a fresh process on one thread. A job of under five seconds runs three times, and its best counts.
"""

import argparse
import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from workloads import WORKLOADS

from linfit.report.plots import style

HERE = Path(__file__).parent
TARGETS = {
    "small_nested": 150, "small_nested, loop": 15, "slopes": 25, "crossed": 20, "deep_nested": 60, "variety_trial": 100,
    "mmrm": 60, "factorial_ols": 150, "many_responses": 150, "schools": 10, "multi_site": 20, "maximal": 25,
    "binary_crossed": 10, "fixed_subjects": 20, "long_series": 1,
}  # fmt: skip
KNOWN = {"pedigree": 392127.630, "field": 21245.586}  # −2 log-likelihoods from a separate sparse calculation
PEERS = {"statsmodels": "statsmodels", "mixedlm": "mixedlm", "lme-python": "lme_python", "GPBoost": "gpboost"}
THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "RAYON_NUM_THREADS",
    "POLARS_MAX_THREADS",
)

Run = dict[str, Any]


def run_once(package: str, name: str, path: Path, limit: float) -> Run:
    command = [sys.executable, str(HERE / "jobs.py"), package, name, str(path)]
    if package == "R":
        command = ["Rscript", str(HERE / "peers.R"), str(path.parent), name]
    environment = os.environ | dict.fromkeys(THREAD_VARIABLES, "1")
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=limit, env=environment)
    except subprocess.TimeoutExpired:
        return {"failure": f"over {limit:g}"}
    if done.returncode:
        print(f"{package} failed on {name}: {done.stderr.strip()[-300:]}", file=sys.stderr)
        return {"failure": "failed"}
    return json.loads(done.stdout.splitlines()[-1])


def best_run(package: str, name: str, path: Path, limit: float) -> Run:
    runs = [run_once(package, name, path, limit)]
    if runs[0].get("job_cpu", np.inf) < 5:
        runs += [run_once(package, name, path, limit) for _ in range(2)]
    best = min(runs, key=lambda run: run.get("job_cpu", np.inf))
    if package == "R" and name == "many_responses" and "job_cpu" in best:
        best["job_cpu"] *= WORKLOADS[name].repeats / 100
    return best


def agrees(ours: Run, other: Run, name: str) -> bool:
    """The criterion to 1e-7, and whatever else both give to 1e-3."""
    if name == "mmrm" and "workload" in other:
        # glmmTMB stops 0.02 short of the optimum and has no Kenward-Roger, so the answer is that of R's mmrm 0.3.18.
        other = {"m2ll": 31854.259, "lsmean": [19.81322, 0.137052, 997.3]}
    pairs = [(ours[key], other[key], 1e-7) for key in ("m2ll", "rss") if key in ours and key in other]
    pairs += [(ours[key], other[key], 1e-3) for key in ("f", "df", "lsmean") if key in other]
    return all(np.allclose(one, two, rtol=tolerance, atol=0) for one, two, tolerance in pairs)


def cell(ours: Run, run: Run, name: str) -> str:
    return run.get("failure") or f"{run['job_cpu']:.3g}" + ("" if agrees(ours, run, name) else " (other answer)")


def table(results: dict[str, dict[str, Run]]) -> str:
    packages = list(next(iter(results.values())))
    lines = [["workload", *packages, "times faster than R", "target", "MB"]]
    lines.append(["---"] + ["---:"] * (len(lines[0]) - 1))
    for row, runs in results.items():
        ours = runs["linfit"]
        ratio = runs.get("R", {}).get("job_cpu", np.nan) / ours["job_cpu"]
        times = [cell(ours, runs[package], row.partition(",")[0]) for package in packages]
        lines.append([row, *times, f"{ratio:.0f}", str(TARGETS[row]), f"{ours['megabytes']:.0f}"])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def without_peer(name: str, path: Path) -> tuple[str, bool]:
    """A line on a workload that is measured in dense Cholesky factorizations, and whether its answer is right."""
    ours, unit = (best_run(job, name, path, 600) for job in ("linfit", "cholesky"))
    share = ours["job_cpu"] / unit["job_cpu"]
    line = f"{name}: {ours['job_cpu']:.3g} s, {share:.1f} factorizations of order 5,000, {ours['megabytes']:.0f} MB"
    return line, abs(ours["m2ll"] - KNOWN[name]) < 0.01


def chart(results: dict[str, dict[str, Run]], path: Path) -> None:
    axes = style.axes_for(None, (7.5, 6.0))
    packages = list(next(iter(results.values())))
    for package, colour, marker in zip(packages, style.colours(len(packages)), style.MARKERS, strict=False):
        seconds = [runs[package].get("job_cpu", np.nan) for runs in results.values()]
        axes.plot(
            seconds, list(results), marker, color=colour, label=package, markersize=8 if package == "linfit" else 6
        )
    axes.set(xscale="log", xlabel="CPU seconds for the fit and its inference, one thread (no mark: no figure)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    axes.legend(ncols=len(packages), loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    style.finish(axes).figure.savefig(path, dpi=110)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    parser.add_argument("--limit", type=float, default=60, help="seconds for a Python peer; R gets ten times as long")
    parser.add_argument("--output", type=Path, default=Path("build"))
    options = parser.parse_args()
    if set(options.workloads) - set(WORKLOADS):
        parser.error(f"choose workloads from {', '.join(WORKLOADS)}")
    installed = [peer for peer, module in PEERS.items() if importlib.util.find_spec(module)]
    peers = ["R", *installed] if shutil.which("Rscript") else installed
    results = {}
    lines = []
    right = True
    with tempfile.TemporaryDirectory() as folder:
        for name in options.workloads or WORKLOADS:
            path = Path(folder) / f"{name}.csv"
            WORKLOADS[name].frame().to_csv(path, index=False, float_format="%.6f")
            if name in KNOWN:
                line, same = without_peer(name, path)
                lines.append(line)
                right &= same
                continue
            others = {peer: best_run(peer, name, path, options.limit * (10 if peer == "R" else 1)) for peer in peers}
            for row, job in {name: "linfit", f"{name}, loop": "linfit-loop"}.items():
                if row in TARGETS:
                    results[row] = {"linfit": best_run(job, name, path, 600)} | others
                    right &= agrees(results[row]["linfit"], others.get("R", {}), name)
                    print(row, json.dumps(results[row]), file=sys.stderr)
    options.output.mkdir(parents=True, exist_ok=True)
    if results:
        lines.insert(0, table(results) + "\n")
        chart(results, options.output / "speed.png")
    (options.output / "speed.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    print("\n".join(lines))
    return int(not right)


if __name__ == "__main__":
    sys.exit(main())
