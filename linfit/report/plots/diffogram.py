"""Former call of `pairs.draw_pairs`."""

from linfit.report.plots.pairs import draw_pairs


def diffogram(pairs, ax, means, positions, alpha, log, caveats):  # type: ignore[no-untyped-def]
    options = {"means": means, "positions": positions, "alpha": alpha, "log": log, "caveats": caveats}
    return draw_pairs(pairs.table, ax, title=pairs.title, **options)
