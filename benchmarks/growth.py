"""Time and memory at ten times the rows, a long series, a large crossed model, and the cost of `import linfit`.

python benchmarks/growth.py
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from compare import best_run
from workloads import LARGE_CROSSED, WORKLOADS, Workload

IMPORT = """
import time, pandas, formulaic, scipy.linalg
start = time.process_time()
import linfit
print(time.process_time() - start)
"""


def measured(workload: Workload, **options: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.parquet"
        workload.frame(**options).to_parquet(path)
        run = best_run("linfit", workload.name, path, 3600)
    return run["job_cpu"], run["megabytes"]


def main() -> None:
    print("| workload | seconds | at 10 × rows | growth | MB | at 10 × rows | growth |\n| --- |" + " ---: |" * 6)
    for name in ("slopes", "deep_nested", "mmrm", "factorial_ols", "schools"):
        (time, memory), (more_time, more_memory) = (measured(WORKLOADS[name], scale=scale) for scale in (1, 10))
        times = f"{time:.3g} | {more_time:.3g} | {more_time / time:.1f}"
        print(f"| {name} | {times} | {memory:.0f} | {more_memory:.0f} | {more_memory / memory:.1f} |", flush=True)
    with tempfile.TemporaryDirectory() as folder:  # an installed package has its byte code
        compiled = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
        seconds = min(float(subprocess.check_output([sys.executable, "-c", IMPORT], env=compiled)) for _ in range(6))
    print(f"\nimport linfit, after pandas, formulaic and scipy.linalg: {seconds:.3f} s", flush=True)
    print("A series of 100,500 readings: {:.2f} s, {:.0f} MB".format(*measured(WORKLOADS["long_series"], scale=67)))
    print("50,000 × 5,000 crossed levels on a million rows: {:.0f} s, {:.0f} MB".format(*measured(LARGE_CROSSED)))


if __name__ == "__main__":
    main()
