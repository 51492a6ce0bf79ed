"""Grouping an interaction from a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

from linfit.model.base import ModelBase

if TYPE_CHECKING:
    from linfit.interaction import TwoWay


class Interaction(ModelBase):
    def two_way(
        self,
        effect: str,
        ordered: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, object] | None = None,
        critical: Literal["scheffe", "root"] | None = None,
    ) -> TwoWay:
        """The LS-means of an interaction, with the model's error for it, ready for grouping as by `linfit.two_way`.

        Parameters
        ----------
        effect : str
            A fixed term of two factors, such as "A:B". The model may be saturated, or have blocks, covariates and
            random terms.
        ordered : str or list of str, optional
            The factor whose levels have a natural order, or a list of both, or "both".
        at : dict, optional
            As for `lsmeans`, with one value each.
        critical : {"scheffe", "root"}, optional
            As for `linfit.two_way`.

        Returns
        -------
        TwoWay

        Examples
        --------
        >>> import linfit
        >>> data = {"A": list("aabbcc") * 2, "B": list("xy") * 6, "y": [1, 9, 2, 9, 8, 1, 2, 8, 1, 8, 9, 2]}
        >>> linfit.fit("y ~ A*B", data).two_way("A:B").groups("A").members
        [['a', 'b'], ['c']]
        """
        from linfit.interaction import TwoWay
        from linfit.interaction.sources import cells_from_fit

        return TwoWay(cells_from_fit(self._fit, effect, at, self._functions), ordered, critical)
