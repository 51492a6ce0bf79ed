"""Every kind of plot, drawn with long, Japanese and 120 labels: no text overlaps other text or leaves the figure."""

import itertools
import warnings
from functools import cache, cached_property

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import linfit

RICE = ["コシヒカリ", "あきたこまち", "ひとめぼれ", "ヒノヒカリ", "はえぬき", "ななつぼし"]
LABELS = {
    "long": {
        "A": ["Placebo (matching patch, once daily)"]
        + [f"Investigational patch {mg} mg once daily" for mg in (27, 54, 81, 108)],
        "B": [f"Week {week} of the double-blind period" for week in (2, 4, 12, 24)],
        "C": ["Previously treated with an inhibitor", "Never treated before the study"],
        "names": ("Planned treatment for period 1", "Analysis visit", "Treatment history", "Age at screening (years)"),
        "y": "Change from baseline in the ADAS-Cog(11) total score (points)",
    },
    "japanese": {
        "A": RICE,
        "B": ["新潟県長岡市", "秋田県大仙市", "北海道岩見沢市の中央農業試験場", "熊本県合志市"],
        "C": ["標準の施肥量", "多肥（窒素を五割増し）"],
        "names": ("品種", "試験地", "施肥", "出穂後の平均気温"),
        "y": "十アールあたりの精玄米重",
    },
    "many": {
        "A": [f"Breeding line {number}" for number in range(1, 121)],
        "B": ["North", "South", "East"],
        "C": ["dry", "wet"],
        "names": ("variety", "site", "water", "height"),
        "y": "yield",
    },
}


class Trial:
    """Three crossed factors and a covariate, under the names and labels of one kind."""

    def __init__(self, kind):
        labels, rng = LABELS[kind], np.random.default_rng(0)
        self.a, self.b, self.c, self.x = labels["names"]
        self.y = labels["y"]
        self.A, self.B, self.C, self.X, self.Y = (f"`{name}`" for name in (*labels["names"], self.y))
        cells = list(itertools.product(labels["A"], labels["B"], labels["C"], range(1 if kind == "many" else 2)))
        data = pd.DataFrame(cells, columns=[self.a, self.b, self.c, "copy"])
        first, second = (pd.factorize(data[name])[0] for name in (self.a, self.b))
        effects = rng.normal(size=first.max() + 1)
        data[self.x] = rng.uniform(50, 80, len(data))
        data[self.y] = 30 + 2 * effects[first] + second * (1 + 2 * (effects[first] > 0)) + rng.normal(size=len(data))
        self.second_x = f"{self.x} 2"
        data[self.second_x] = rng.uniform(0, 1e5, len(data))
        data["twin"] = rng.permutation(data[self.a])
        self.data = data.set_axis([f"{label}, row {row}" for row, label in enumerate(data[self.a])])

    def fit(self, terms, **options):
        return linfit.fit(f"{self.Y} ~ {terms.format(**vars(self))}", self.data, **options)

    @cached_property
    def model(self):
        return self.fit("{A} * {B} + {C} + {X}")

    @cached_property
    def means(self):
        return self.model.lsmeans(self.a)

    @cached_property
    def mixed(self):
        return self.fit("{B} + (1 | {A}) + (1 | {A}:{B})")

    @cached_property
    def places(self):
        numbers = np.arange(len(self.data))
        return pd.DataFrame({self.x: numbers // 8, self.second_x: numbers % 8}, self.data.index)

    @cached_property
    def surface(self):
        return self.fit("{A} + {X} * `{second_x}` + I({X}^2)")

    @cached_property
    def factorial(self):
        """Two-level factors that are named like the first levels, with all their interactions: up to 127 effects."""
        names = list(self.data[self.a].unique()[:7])
        runs = pd.DataFrame(itertools.product([-1, 1], repeat=len(names)), columns=names)
        y = (
            np.random.default_rng(0).normal(size=len(runs))
            + runs @ np.linspace(2, 0, len(names))
            + runs.iloc[:, :2].prod(axis=1)
        )
        return linfit.fit(f"{self.Y} ~ " + " * ".join(f"`{name}`" for name in names), runs.assign(**{self.y: y}))

    @cached_property
    def two_way(self):
        return linfit.two_way(f"{self.Y} ~ {self.A} * {self.B}", self.data)


trial = cache(Trial)
PLOTS = {
    "means": lambda t: t.means.plot(),
    "letters": lambda t: t.means.plot(letters="bonferroni"),
    "interaction": lambda t: t.model.lsmeans(f"{t.B}:{t.A}").plot(),
    "interaction, turned": lambda t: t.model.lsmeans(f"{t.A}:{t.B}").plot(),
    "panels": lambda t: t.model.lsmeans(f"{t.B}:{t.A}:{t.C}").plot(),
    "nested": lambda t: t.fit("{C} + {A}[{C}]").lsmeans(f"{t.A}[{t.C}]").plot(),
    "pairs": lambda t: t.means.diff("bonferroni").plot(),
    "against a control": lambda t: t.means.diff("bonferroni", control=t.means.table.index[0]).plot(),
    "coefficients": lambda t: t.fit("{A} + {X}").coefficients().plot(),
    "random effects": lambda t: t.mixed.random_effects(t.a).plot(),
    "components": lambda t: t.mixed.variance_components().plot(),
    "covariances": lambda t: t.fit("{B} + cs({A} | {B}:{C}:copy)").residual_covariance().plot(),
    "curves": lambda t: t.model.plot_curve(by=t.a),
    "observed": lambda t: linfit.plots.observed(t.model, t.mixed),
    "residuals": lambda t: t.model.plot(),
    "variability": lambda t: t.model.plot_variability([t.b, t.a]),
    "Box-Cox": lambda t: t.fit("{B} + {X}").boxcox().plot(),
    "profiles": lambda t: t.two_way.plot(),
    "profiles, turned": lambda t: t.two_way.plot(factor=t.b),
    "distances": lambda t: t.two_way.plot(kind="distances"),
    "block model": lambda t: t.two_way.block_model().plot(),
    "biplot": lambda t: t.two_way.plot(kind="biplot"),
    "slices": lambda t: t.model.slice(f"{t.A}:{t.B}", by=t.b).plot(letters=True),
    "differences in slices": lambda t: t.model.slice(f"{t.A}:{t.B}", by=t.a).diff().plot(),
    "two large factors": lambda t: t.fit("{A} + twin").lsmeans(f"{t.A}:twin").plot(),
    "effect summary": lambda t: t.model.report()["Effect summary"].plot(),
    "profiler": lambda t: t.model.profiler().plot(),
    "leverage": lambda t: t.fit("{A} + {B} + {X}").plot_leverage(),
    "contour": lambda t: t.surface.plot_contour(t.x, t.second_x),
    "optimum": lambda t: t.surface.optimum("max").plot(),
    "half-normal": lambda t: t.factorial.screening().plot(),
    "gauge": lambda t: t.fit("(1 | {A}) + (1 | {B}) + (1 | {A}:{B})").gauge(t.a).plot(),
    "power": lambda t: linfit.planning.power_curve(
        f"y ~ {t.A} + {t.B}", t.data[[t.a, t.b]], {t.b: {t.data[t.b].iloc[0]: 1}}, {"Residual": 1}, n=[1, 2]
    ).plot(),
    "field": lambda t: t.fit("{B}").plot_field(t.places),
    "variogram": lambda t: t.fit("{B}").variogram(t.places).plot(),
    "predicted means": lambda t: t.mixed.predicted_means(t.a).plot(),
    "layout": lambda t: linfit.planning.field_map(
        t.data.assign(row=np.arange(len(t.data)) // 8, column=np.arange(len(t.data)) % 8)[:240], t.a, outline=t.b
    ),
}


def misplaced(figure):
    """The texts that leave the figure, and the pairs of texts that overlap, as they are drawn."""
    drawn, draw = {}, Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            drawn[text] = text.get_window_extent(renderer).extents

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", record)
        figure.draw_without_rendering()
    names, boxes = [text.get_text() for text in drawn], np.array(list(drawn.values()))
    low, high = boxes[:, :2] + 0.5, boxes[:, 2:] - 0.5  # half a pixel is rounding
    clipped = ((low < 0) | (high > figure.bbox.size)).any(axis=1)
    overlaps = np.triu(((low[:, None] < high) & (high[:, None] > low)).all(axis=2), 1)
    return [names[i] for i in np.flatnonzero(clipped)] + [(names[i], names[j]) for i, j in np.argwhere(overlaps)]


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("plot", PLOTS)
def test_no_text_overlaps_or_is_clipped(plot, labels):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", linfit.LinfitWarning)  # of the fits, and where there is no Japanese font
        figure = PLOTS[plot](trial(labels)).figure
        assert misplaced(figure) == []
    assert not any("…" in text.get_text() for text in figure.findobj(Text))
