"""A DATA step of plain assignments and IFs on a million rows, beside the same work in pandas.

usage: python benchmarks/sas_data_step.py [ROWS]
"""

import sys
import time
from collections.abc import Callable

import numpy as np
import pandas as pd

import linfit

PROGRAM = """
data scored;
  set visits;
  length band $ 6;
  bmi = weight / (height / 100)**2;
  log_dose = log(dose);
  if bmi < 18.5 then band = 'low';
  else if bmi < 25 then band = 'normal';
  else band = 'high';
  if arm = 'placebo' then log_dose = 0;
  if age >= 18;
run;
"""


def with_pandas(visits: pd.DataFrame) -> pd.DataFrame:
    bmi = visits.weight / (visits.height / 100) ** 2
    band = np.select([bmi < 18.5, bmi < 25], ["low", "normal"], "high")
    log_dose = np.log(visits.dose).mask(visits.arm == "placebo", 0)
    return visits.assign(band=band, bmi=bmi, log_dose=log_dose)[visits.age >= 18].reset_index(drop=True)


def best_seconds(work: Callable[[], object], runs: int = 5) -> float:
    seconds = []
    for _ in range(runs):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return min(seconds)


def main(rows: int = 1_000_000) -> None:
    generator = np.random.default_rng(1)
    visits = pd.DataFrame(
        {
            "arm": generator.choice(["placebo", "low", "high"], rows),
            "age": generator.integers(10, 90, rows),
            "weight": generator.normal(75, 12, rows),
            "height": generator.normal(172, 9, rows),
            "dose": generator.uniform(1, 50, rows),
        }
    )

    def with_sas(program: str = PROGRAM) -> pd.DataFrame:
        return linfit.run_sas(program, {"visits": visits}).datasets["scored"]

    pd.testing.assert_frame_equal(with_sas(), with_pandas(visits))
    print(f"pandas               {best_seconds(lambda: with_pandas(visits)):6.2f} s")
    print(f"run_sas              {best_seconds(with_sas):6.2f} s")
    print(f"run_sas, with RETAIN {best_seconds(lambda: with_sas(PROGRAM.replace('run;', 'total + dose;')), 1):6.2f} s")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
