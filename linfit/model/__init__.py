"""The object that users hold: thin methods over the packages that do the work."""

import os

from linfit.design.transforms import Functions
from linfit.model.diagnostics import Diagnostics
from linfit.model.interaction import Interaction
from linfit.model.planning import Planning
from linfit.model.postfit import PostFit
from linfit.model.reporting import Reporting
from linfit.model.saving import Saving
from linfit.model.tables import Tables
from linfit.model.variances import VarianceMethods
from linfit.store.model_file import MAX_BYTES


class Model(Reporting, Tables, PostFit, VarianceMethods, Diagnostics, Interaction, Planning, Saving):
    """A fitted or loaded model. `linfit.fit` and `linfit.load` make one."""


def load(
    path: str | os.PathLike[str],
    functions: Functions | None = None,
    *,
    max_bytes: float = MAX_BYTES,
) -> Model:
    """Open a saved model. No code from the file is ever run, and a damaged file is a `LinfitError`.

    Parameters
    ----------
    path : str or path
        A file that `Model.save` wrote.
    functions : dict, optional
        The `functions` that `fit` was given, if any.
    max_bytes : float
        A file that would take more memory than this is refused before it is unpacked.
    """
    return Model._load(path, functions, max_bytes)
