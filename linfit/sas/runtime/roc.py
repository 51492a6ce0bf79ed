"""The ROC curves of PROC LOGISTIC, with the covariance of their areas by DeLong, DeLong and Clarke-Pearson."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError
from linfit.model import Model
from linfit.report.result import Result
from linfit.sas.descriptive.sample import Tables
from linfit.sas.runtime.categorical import Outcomes


def _binary(model: Model) -> Outcomes:
    found = Outcomes.of(model)
    if len(found.labels) > 2:
        raise LinfitError("An ROC curve needs a binary response.")
    return found


def _by_marker(marker: Array, counts: Array) -> tuple[Array, Codes, Array]:
    """The marker's distinct values, each row's place among them, and the events and nonevents at each."""
    values, codes = np.unique(marker.round(12), return_inverse=True)
    return values, codes, np.column_stack([np.bincount(codes, column) for column in counts.T])


def _placements(marker: Array, counts: Array) -> Array:
    """For each row: the share of the nonevents that it is above, and of the events that it is below. Ties halve."""
    if np.isnan(marker).any():
        raise LinfitError("The PRED= variable of ROC is missing in a row that the model uses.")
    _, codes, sums = _by_marker(marker, counts)
    below = ((sums.cumsum(axis=0) - sums / 2) / sums.sum(axis=0))[codes]
    return np.array([below[:, 1], 1 - below[:, 0]])


def _with_limits(rows: Array, areas: Array, covariance: Array, labels: list[str], alpha: float) -> pd.DataFrame:
    estimates = rows @ areas
    se = np.sqrt(np.maximum(np.diag(rows @ covariance @ rows.T), 0))
    margin = special.ndtri(1 - alpha / 2) * se
    columns = {"estimate": estimates, "se": se, "lower": estimates - margin, "upper": estimates + margin}
    return pd.DataFrame(columns, labels)


def roc_tables(
    model: Model, markers: Mapping[str, pd.Series], reference: str | None = None, alpha: float = 0.05
) -> Tables:
    """The area under each marker's curve; and with a `reference`, the differences from its area."""
    found = _binary(model)
    labels = list(markers)
    placements = [_placements(own.loc[found.index].to_numpy(float), found.counts) for own in markers.values()]
    covariance = np.zeros((len(labels), len(labels)))
    for values, counts in zip(np.swapaxes(placements, 0, 1), found.counts.T, strict=True):
        areas = values @ counts / counts.sum()  # the events and the nonevents give the same
        centred = values - areas[:, None]
        covariance += (centred * counts) @ centred.T / (counts.sum() * (counts.sum() - 1))
    table = _with_limits(np.eye(len(labels)), areas, covariance, labels, alpha)
    table = table.assign(lower=table["lower"].clip(0), upper=table["upper"].clip(upper=1), somers_d=2 * areas - 1)
    yield "ROCAssociation", Result("Areas under ROC curves", table, level=1 - alpha)
    if reference is None:
        return
    if not np.isfinite(covariance).all():
        raise LinfitError("ROCCONTRAST needs two events and two nonevents.")
    at = labels.index(reference)
    rows = np.delete(np.eye(len(labels)) - np.eye(len(labels))[at], at, axis=0)
    variance = rows @ covariance @ rows.T
    df = np.linalg.matrix_rank(variance)
    chisq = rows @ areas @ np.linalg.pinv(variance) @ rows @ areas if df else np.nan
    test = pd.DataFrame({"df": df, "chisq": chisq, "p": special.chdtrc(df, chisq)}, [f"Reference = {reference}"])
    yield "ROCContrastTest", Result("Test of equal areas", test)
    names = [f"{label} - {reference}" for label in labels if label != reference]
    table = _with_limits(rows, areas, covariance, names, alpha)
    table["chisq"] = (table["estimate"] / table["se"]) ** 2
    table["p"] = special.chdtrc(1, table["chisq"])
    yield "ROCContrastEstimate", Result("Differences of areas", table, level=1 - alpha)


def roc_output(model: Model) -> pd.DataFrame:
    """OUTROC=: each fitted probability as the least that predicts an event."""
    found = _binary(model)
    values, _, sums = _by_marker(found.chances[:, 0], found.counts)
    hits, alarms = sums[::-1].cumsum(axis=0).T
    columns = {"_PROB_": values[::-1], "_POS_": hits, "_NEG_": alarms[-1] - alarms, "_FALPOS_": alarms}
    columns |= {"_FALNEG_": hits[-1] - hits, "_SENSIT_": hits / hits[-1], "_1MSPEC_": alarms / alarms[-1]}
    return pd.DataFrame(columns)
