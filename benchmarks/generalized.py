"""The CPU time of GEE and of the ordinal model, beside geepack and MASS::polr if R has them.

Run `python benchmarks/generalized.py [ROWS]`. Each job is the fit with its standard errors; reading is not timed.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import linfit

TERMS = "arm + x1 + x2 + x3"
GEE = {"family": "binomial", "method": "gee"}
GEEGLM = f"geepack::geeglm(y ~ {TERMS}, binomial, d, id = id, waves = visit, corstr = '{{}}')"
# The formula and options, R's call, and the sign of its slopes.
JOBS = {
    "GEE, independent": (f"y ~ {TERMS}", GEE | {"cluster": "id"}, GEEGLM.format("independence"), 1),
    "GEE, exchangeable": (f"y ~ {TERMS} + cs(visit | id)", GEE, GEEGLM.format("exchangeable"), 1),
    "GEE, AR(1)": (f"y ~ {TERMS} + ar1(visit | id)", GEE, GEEGLM.format("ar1"), 1),
    "GEE, unstructured": (f"y ~ {TERMS} + us(visit | id)", GEE, GEEGLM.format("unstructured"), 1),
    "ordinal": (f"grade ~ {TERMS}", {"family": "ordinal"}, f"MASS::polr(factor(grade) ~ {TERMS}, d, Hess = TRUE)", -1),
}
R_PROGRAM = """
d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
invisible(lapply(c("geepack", "MASS"), requireNamespace))
seconds <- system.time({{m <- {call}; v <- vcov(m)}})
cat(seconds[1] + seconds[2], format(tail(coef(m), 6), digits = 15))
"""


def simulate(rows: int) -> pd.DataFrame:
    """Subjects in four arms, with five visits each: a binary response, and a grade of five levels."""
    rng = np.random.default_rng(1)
    subject, visit = np.divmod(np.arange(rows), 5)
    x = rng.normal(size=(rows, 3)).round(3)
    latent = 0.3 * (subject % 4) + x @ [0.5, -0.3, 0.1] + rng.normal(size=rows)[subject] + rng.logistic(size=rows)
    frame = pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(id=subject, visit=visit + 1)
    arm = pd.Categorical.from_codes(subject % 4, list("abcd"))
    return frame.assign(arm=arm, y=(latent > 0).astype(int), grade=np.digitize(latent, [-2, -0.5, 0.5, 2]))


def in_r(call: str, data: Path) -> list[float]:
    """The seconds and then the slopes; nothing without R and the package."""
    if shutil.which("Rscript") is None:
        return []
    program = data.with_suffix(".R")
    program.write_text(R_PROGRAM.format(call=call))
    done = subprocess.run(["Rscript", str(program), str(data)], capture_output=True, text=True, check=False)
    return [float(word) for word in done.stdout.split()] if done.returncode == 0 else []


def main() -> None:
    frame = simulate(int(sys.argv[1]) if sys.argv[1:] else 100_000)
    print(f"{len(frame):<18,} {'linfit s':>9} {'R s':>7} {'times R':>8} {'largest difference':>19}")
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(data := Path(folder, "data.csv"), index=False)
        for name, (formula, options, call, sign) in JOBS.items():
            linfit.fit(formula, frame[:1000], **options).coefficients()
            start = time.process_time()
            slopes = linfit.fit(formula, frame, **options).coefficients().table["estimate"].iloc[-6:]
            seconds = time.process_time() - start
            line = f"{name:<18} {seconds:>9.2f}"
            if other := in_r(call, data):
                line += f" {other[0]:>7.2f} {other[0] / seconds:>8.1f} {np.abs(sign * slopes - other[1:]).max():>19.1e}"
            print(line)


if __name__ == "__main__":
    main()
