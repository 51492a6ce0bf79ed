"""Former home of these names."""

from linfit.report.formats import FORMATS
from linfit.report.result import export

__all__ = ["FORMATS", "export"]
