"""A document's pictures as PNG images."""

from __future__ import annotations

import io
from dataclasses import dataclass

from linfit._base.errors import LinfitError
from linfit.report.document import Picture

_DOTS_PER_INCH = 192  # twice a screen's, for dense screens and for print
_MOST_DOTS = 12_000_000


@dataclass(frozen=True)
class Image:
    """`width` and `height` are in inches."""

    png: bytes
    width: float
    height: float


def image_of(picture: Picture) -> Image | str:
    """The picture, or a sentence on why it cannot be drawn. Only figures that are made here are closed."""
    from matplotlib import pyplot

    before = set(pyplot.get_fignums())
    buffer = io.BytesIO()
    try:
        with pyplot.ioff():
            figure = picture.draw().figure.canvas.figure
            width, height = map(float, figure.get_size_inches())
            dots = min(_DOTS_PER_INCH, (_MOST_DOTS / width / height) ** 0.5)
            figure.savefig(buffer, format="png", dpi=dots, facecolor="white")
    except LinfitError as error:
        return f"The plot is left out: {error}"
    finally:
        for number in set(pyplot.get_fignums()) - before:
            pyplot.close(number)
    return Image(buffer.getvalue(), width, height)
