"""Three small textbook data sets."""

from importlib import resources

import pandas as pd

from linfit._base.errors import check_choice

__all__ = ["load"]


def load(name: str) -> pd.DataFrame:
    """A bundled data set.

    Parameters
    ----------
    name : {"nested", "twoway", "blocks"}
        "nested": two readings `y` of three subjects `B` within each of four drugs `A`; from Haga (2014), Statistical
        Analysis for Drug Development, part 2, section 7.2. "twoway": an unbalanced 2 × 2 layout of `treatment` and
        `block`; from Uozumi, LS-Means revisited (SAS Users Group Japan). "blocks": the `yield` of four varieties in
        four randomized blocks; from the University of Tokyo's lecture notes Basic Biostatistics.

    Returns
    -------
    pandas.DataFrame
        A new copy at each call.

    Examples
    --------
    >>> import linfit
    >>> linfit.datasets.load("nested").shape
    (24, ...)
    """
    check_choice("data set", name, ("nested", "twoway", "blocks"))
    with (resources.files(__name__) / f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file)
    frame.attrs["source"] = f'linfit.datasets "{name}"'
    return frame
