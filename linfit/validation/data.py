"""The data of the reference analyses that are defined by a rule."""

import numpy as np
import pandas as pd


def wampler(ratio: float) -> pd.DataFrame:
    """NIST's Wampler1 (ratio 1) and Wampler2 (ratio 0.1): a fifth-degree polynomial without error."""
    x = np.arange(21.0)
    return pd.DataFrame({"x": x, "y": np.round(sum((ratio * x) ** power for power in range(6)), 5)})


def simon_lesage() -> pd.DataFrame:
    """NIST's SmLs01: nine groups of 21 readings."""
    centres = np.array([14] + [13, 15] * 4)
    steps = np.array([0] + [-1, 1] * 10)
    return pd.DataFrame({"group": np.repeat(list("abcdefghi"), 21), "y": (centres[:, None] + steps).ravel() / 10})


def trial() -> pd.DataFrame:
    """An unbalanced trial of 36 subjects at up to 4 visits. Whole-number arithmetic makes it the same everywhere."""
    state = 20_260_101
    draws = []
    for _ in range(8 * 144 * 4):
        state = state * 48_271 % 2_147_483_647
        draws.append(state % 201 - 100)
    noise = np.array(draws).reshape(8, 144, 4).sum(axis=2)  # in hundredths, with a standard deviation near 116
    subject, visit = np.indices((36, 4)).reshape(2, -1)
    arm = subject % 3
    signal = noise[0, subject] + noise[2] + 40 * (subject % 3)
    frame = pd.DataFrame(
        {
            "subject": subject,
            "arm": np.array(["high", "low", "placebo"])[arm],
            "site": np.array(["east", "west"])[subject // 20],
            "visit": visit + 1,
            "x": (500 + noise[3]) / 100,
            "y": (2000 + signal + noise[0, subject] + visit * (50 + noise[1, subject]) + noise[3]) / 100,
            "cured": (signal + noise[4] > 0).astype(int),
            "count": np.maximum(signal + 300, 0) // 80,
            "days": np.maximum(signal + noise[5] + 500, 0) // 25 + 1,
            "event": (noise[6] > -80).astype(int),
            "weight": 1 + subject % 5,
        }
    )
    return frame[noise[7] > -130].reset_index(drop=True)
