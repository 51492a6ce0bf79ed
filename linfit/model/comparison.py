"""`compare`: tests between nested models, and the criteria of any."""

from __future__ import annotations

import pandas as pd

from linfit._base.errors import LinfitError, check_flag
from linfit.contract.solution import Fit
from linfit.fitting.request import solve
from linfit.inference import likelihood_ratio
from linfit.inference.containment.rows import Member
from linfit.model import Model
from linfit.report.result import Result


def compare(*models: Model, test: bool = True) -> Result:
    """Test each model against the one before it, by an F test or a likelihood-ratio test; or list their AIC and BIC.

    The models must be fitted to the same rows, in any order. For a test, one of each pair must be a special case of the
    other. That is decided from their matrices, however they are written. REML fits whose fixed columns differ are
    refitted by ML.

    Parameters
    ----------
    *models : Model
        Two or more.
    test : bool
        False lists the information criteria with no test, so the models need not be nested.

    Returns
    -------
    Result
        A row per model. Least-squares models get F tests against the residual of the largest: `df_resid rss df ss F p`.
        Others get `neg2ll df chisq p`, and `p_boundary` where one variance is tested. Without a test the columns are
        `parameters neg2ll aic aicc bic delta_aic`.

    Examples
    --------
    >>> import linfit
    >>> data = linfit.datasets.load("nested")
    >>> line, levels = linfit.fit("y ~ A", data), linfit.fit("y ~ C(A)", data)
    >>> linfit.compare(line, levels).table["df"].tolist()
    [nan, 2.0]
    """
    if len(models) < 2 or not all(isinstance(model, Model) for model in models):
        raise LinfitError("compare takes two or more fitted models: compare(m1, m2).")
    members = [Member(model._fit, model._design, model._functions) for model in models]
    likelihood_ratio.check_same_data(members)
    notes = [f"Model {number}: {model.formula}" for number, model in enumerate(models, 1)]
    if check_flag("test", test) and all(m.fit.solution.sums and not m.fit.layout.random for m in members):
        columns, remarks = likelihood_ratio.f_tests(members)
    else:
        if test:
            likelihood_ratio.check_same_kind([member.fit for member in members])
        if likelihood_ratio.need_refitting(members):
            members = [Member(_unrestricted(model), model._design, model._functions) for model in models]
            notes.append("The REML fits were refitted by ML, since the models' fixed parts or methods differ.")
        fits = [member.fit for member in members]
        columns, remarks = likelihood_ratio.ratio_tests(members) if test else likelihood_ratio.criteria(fits)
    if any(model._robust for model in models):
        notes.append("The comparison rests on the models' likelihoods, and ignores their empirical covariance.")
    notes += [caveat for member in members for caveat in member.fit.solution.caveats]
    table = pd.DataFrame(columns, index=pd.RangeIndex(1, len(models) + 1, name="model"))
    return Result("Comparison of models", table, notes + remarks)


def _unrestricted(model: Model) -> Fit:
    if not likelihood_ratio.likelihood_of(model._fit).restricted:
        return model._fit
    estimator = model._estimator.for_comparison()
    if estimator is None or model._design is None:
        raise LinfitError("REML likelihoods compare only models with the same fixed terms. Fit each with method='ml'.")
    return solve(model._design, estimator)
