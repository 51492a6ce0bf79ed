"""The objects that users hold: thin methods over the packages that do the work."""

import os
from typing import cast

from linfit.design.transforms import Functions
from linfit.model.model import Model
from linfit.model.multivariate import MultivariateModel
from linfit.store.model_file import StoredResponses, read_model

__all__ = ["Model", "MultivariateModel", "load"]


def load(path: str | os.PathLike[str], functions: Functions | None = None, *, max_bytes: float | None = None) -> Model:
    """Open a saved model. No code from the file is ever run, and a damaged file is a `LinfitError`.

    Parameters
    ----------
    path : str or path
        A file that `Model.save` wrote.
    functions : dict, optional
        The `functions` that `fit` was given, if any.
    max_bytes : float, optional
        A file that would take more memory than this is refused before it is unpacked. By default 1 GB or 20 times the
        file's size, whichever is more, which opens whatever `save` wrote.

    Returns
    -------
    Model
        Or a `MultivariateModel`, if that is what was saved.

    Examples
    --------
    >>> import linfit, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     linfit.fit("yield ~ block + variety", linfit.datasets.load("blocks")).save(f"{folder}/trial.linfit")
    ...     m = linfit.load(f"{folder}/trial.linfit")
    >>> m.formula
    'yield ~ block + variety'
    """
    stored = read_model(path, max_bytes)
    if isinstance(stored, StoredResponses):
        models = [Model._restored(model, functions) for model in stored.models]
        return cast(Model, MultivariateModel(stored.formula, models, stored.residual_root))
    return Model._restored(stored, functions)
