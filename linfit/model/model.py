"""`Model`: the methods of a model of one response, gathered from their topics."""

from typing import TYPE_CHECKING

from linfit._base.errors import LinfitError
from linfit.model.diagnostics import Diagnostics
from linfit.model.experiments import Experiments
from linfit.model.interaction import Interaction
from linfit.model.planning import Planning
from linfit.model.postfit import PostFit
from linfit.model.reporting import Reporting
from linfit.model.saving import Saving
from linfit.model.tables import Tables
from linfit.model.variances import VarianceMethods


class OtherModel(LinfitError, AttributeError):
    """A method of another kind of model was asked for. It is also an AttributeError, so that `hasattr` works."""


class Model(Reporting, Tables, PostFit, VarianceMethods, Diagnostics, Experiments, Interaction, Planning, Saving):
    """A fitted or loaded model. `linfit.fit` and `linfit.load` make one.

    Examples
    --------
    >>> import linfit
    >>> m = linfit.fit("yield ~ block + variety", linfit.datasets.load("blocks"))
    >>> m.anova().table.index.tolist()
    ['block', 'variety', 'Residual']
    """

    if not TYPE_CHECKING:  # type checkers would take any attribute as valid

        def __getattr__(self, name: str) -> object:
            if name in ("manova", "repeated"):
                raise OtherModel(
                    f"{name}() suits a least-squares model of several responses, such as cbind(y1, y2, y3) ~ A. For "
                    "data with a row for each reading, use linfit.repeated('y ~ A*time', data, subject='id')."
                )
            return super().__getattr__(name)
