"""The notes that many tables share."""

from linfit._base.errors import listed
from linfit._base.notes import Note
from linfit.contract.solution import Fit
from linfit.design.layout import Layout


def common_notes(fit: Fit) -> list[str]:
    """What every table of a model must say."""
    return [*fit.solution.caveats, *fit.solution.remarks, *fit.layout.remarks, fit.solution.denominator.description]


def level_note(alpha: float) -> Note:
    return Note(f"Limits are at {100 * (1 - alpha):.6g}%.", "level")


def centring_notes(layout: Layout) -> list[str]:
    """For tables that show parameters, or functions written in them."""
    centres = {name: value for covariate in layout.covariates.values() for name, value in covariate.centres.items()}
    where = listed(f"{name} at {value:.6g}" for name, value in centres.items())
    return [Note(f"In products and powers, covariates are centred: {where}.", "centring")] if centres else []
