"""Write the manual's example data: python docs/data/simulate.py

Every value is simulated, from the effects and variances below. Nothing was measured.
"""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd


def crossing(**factors):
    return pd.DataFrame(itertools.product(*factors.values()), columns=list(factors))


def random_effect(rng, sd, *columns):
    codes, levels = pd.MultiIndex.from_arrays(columns).factorize()
    return rng.normal(0, sd, len(levels))[codes]


def ar1_root(size, correlation):
    return np.linalg.cholesky(correlation ** np.abs(np.subtract.outer(np.arange(size), np.arange(size))))


def tomatoes(rng):
    feeds = {"No feed": 0, "Compost tea": 9, "Liquid feed": 21, "Slow-release pellets": 18}
    data = crossing(bench=range(1, 7), feed=feeds, variety=["Moneymaker", "Roma"])
    weight = 92 + data["feed"].map(feeds) - 14 * (data["variety"] == "Roma")
    weight = (weight + random_effect(rng, 6, data["bench"]) + rng.normal(0, 7, len(data))).round(1)
    weight[[9, 30]] = np.nan
    return pd.DataFrame(
        {"Bench": data["bench"], "Fertilizer": data["feed"], "Variety": data["variety"], "Fruit weight (g)": weight}
    )


def wheat_blocks(rng):
    varieties = {"Alder": 0, "Birch": 0.5, "Cedar": 1.1, "Hazel": 0.2, "Rowan": 0.9}
    data = crossing(block=["I", "II", "III", "IV"], variety=varieties)
    mean = 7 + data["variety"].map(varieties) + random_effect(rng, 0.5, data["block"])
    return data.assign(**{"yield": rng.normal(mean, 0.3).round(2)})


def maize_split_plot(rng):
    data = crossing(block=["I", "II", "III", "IV"], irrigation=["drip", "furrow", "none"], nitrogen=[0, 80, 160])
    response = data["irrigation"].map({"drip": 1.3, "furrow": 1.0, "none": 0.3})
    mean = 6 + response * (1 + data["nitrogen"] / 80)
    mean += random_effect(rng, 0.5, data["block"]) + random_effect(rng, 0.4, data["block"], data["irrigation"])
    return data.assign(**{"yield": rng.normal(mean, 0.35).round(2)})


def tablets(rng):
    data = crossing(site=["Cork", "Pune"], batch=range(1, 6), sample=range(1, 4), assay=[1, 2])
    mean = 100 + 0.8 * (data["site"] == "Pune") + random_effect(rng, 1.2, data["site"], data["batch"])
    mean += random_effect(rng, 0.7, data["site"], data["batch"], data["sample"])
    return data.assign(potency=rng.normal(mean, 0.4).round(2))


def barley_field(rng):
    """An alpha design: 30 varieties in three replicates of six blocks, on a field of 15 rows and 6 columns."""
    plots = []
    for replicate in range(3):
        for column, block in enumerate(rng.permutation(6)):
            for row, place in enumerate(rng.permutation(5)):
                variety = 6 * place + (block + replicate * place) % 6
                plots.append((f"R{replicate + 1}", f"B{column + 1}", 5 * replicate + row + 1, column + 1, variety))
    data = pd.DataFrame(plots, columns=["replicate", "block", "row", "column", "variety"])
    trend = 0.45 * ar1_root(15, 0.75) @ rng.normal(size=(15, 6)) @ ar1_root(6, 0.35).T
    mean = 6 + rng.normal(0, 0.4, 30)[data["variety"]] + trend[data["row"] - 1, data["column"] - 1]
    names = [f"V{number + 1:02}" for number in data["variety"]]
    return data.assign(variety=names, **{"yield": rng.normal(mean, 0.15).round(2)})


def bioequivalence(rng):
    data = crossing(subject=range(1, 25), period=range(1, 5))
    data.insert(1, "sequence", np.where(data["subject"] % 2, "TRTR", "RTRT"))
    is_test = (data["subject"] + data["period"]) % 2 == 0
    own = rng.multivariate_normal([0, 0], [[0.16, 0.135], [0.135, 0.15]], 24)[data["subject"] - 1, is_test.astype(int)]
    logged = rng.normal(6.5 - 0.04 * is_test + 0.01 * data["period"] + own, np.where(is_test, 0.17, 0.22))
    return data.assign(formulation=np.where(is_test, "test", "reference"), auc=np.exp(logged).round(1)).drop([19, 66])


def blood_pressure(rng):
    data = crossing(patient=range(101, 191), week=[4, 8, 12])
    data.insert(1, "arm", np.array(["Placebo", "Low dose", "High dose"])[data["patient"] % 3])
    data.insert(2, "baseline", np.repeat(rng.normal(152, 9, 90).round().astype(int), 3))
    effect = data["arm"].map({"Placebo": 0, "Low dose": -5, "High dose": -9}) * (data["week"] / 12) ** 0.5
    errors = (rng.normal(size=(90, 3)) @ ar1_root(3, 0.6).T * [5.5, 6.5, 7.5]).ravel()
    data["change"] = (-3 + effect - 0.3 * (data["baseline"] - 152) + errors).round()
    return data[data["week"] <= np.repeat(rng.choice([4, 8, 12], 90, p=[0.06, 0.09, 0.85]), 3)]


def reaction_times(rng):
    data = crossing(participant=range(1, 21), cue=["invalid", "neutral", "valid"], load=["high", "low"])
    data.insert(1, "age", np.where(data["participant"] > 10, "older", "younger"))
    who = data["participant"]
    mean = 420 + 45 * (who > 10) + data["cue"].map({"invalid": 24, "neutral": 0, "valid": -18})
    mean += 30 * (data["load"] == "high") + random_effect(rng, 35, who)
    mean += random_effect(rng, 16, who, data["cue"]) + random_effect(rng, 12, who, data["load"])
    return data.assign(ms=rng.normal(mean, 12).round().astype(int))


def gauge_study(rng):
    data = crossing(part=range(1, 11), operator=["A", "B", "C"], trial=[1, 2, 3])
    mean = 25 + random_effect(rng, 0.05, data["part"]) + random_effect(rng, 0.007, data["operator"])
    mean += random_effect(rng, 0.004, data["part"], data["operator"])
    return data.assign(diameter=rng.normal(mean, 0.008).round(3))


def moulding(rng):
    """A half fraction of five factors."""
    coded = crossing(temperature=[-1, 1], pressure=[-1, 1], speed=[-1, 1], cooling=[-1, 1])
    coded["moisture"] = coded.prod(axis=1)
    mean = 20 + 3 * coded["temperature"] - 2.2 * coded["pressure"] + 1.6 * coded["temperature"] * coded["pressure"]
    return coded.assign(shrinkage=rng.normal(mean, 0.9).round(1))


def reactor(rng):
    """A central composite design."""
    axial = [(-1.4, 0), (1.4, 0), (0, -1.4), (0, 1.4)]
    a, b = np.array([*itertools.product([-1, 1], repeat=2), *axial, *[(0, 0)] * 5]).T
    mean = 80 + 1.8 * a + 1.1 * b - 2.4 * a**2 - 1.7 * b**2 + 0.9 * a * b
    return pd.DataFrame({"temperature": 170 + 10 * a, "minutes": 60 + 15 * b, "purity": rng.normal(mean, 0.4).round(1)})


def seedlings(rng):
    coatings = {"none": (0, 0), "clay": (0.3, -0.2), "fungicide": (1.0, -0.1), "insecticide": (0.2, -1.1)}
    data = crossing(block=range(1, 9), coating=coatings)
    on_emergence, on_aphids = np.array(data["coating"].map(coatings).tolist()).T
    odds = np.exp(rng.normal(0.3 + on_emergence + random_effect(rng, 0.4, data["block"]), 0.3))
    rate = np.exp(3 + on_aphids + random_effect(rng, 0.4, data["block"]))
    aphids = rng.negative_binomial(6, 6 / (6 + rate))
    return data.assign(sown=50, emerged=rng.binomial(50, odds / (1 + odds)), aphids=aphids)


def lambs(rng):
    """Three generations, of which the first has no records."""
    values = list(rng.normal(0, 2, 60))
    animals = [(number + 1, None, None, "ram" if number < 12 else "ewe") for number in range(60)]
    for _ in range(2):
        sires, dams = ([a[0] for a in animals[-150:] if a[3] == sex] for sex in ("ram", "ewe"))
        for _ in range(150):
            sire, dam = rng.choice(sires[:12]), rng.choice(dams)
            values.append((values[sire - 1] + values[dam - 1]) / 2 + rng.normal(0, 2**0.5))
            animals.append((len(animals) + 1, sire, dam, rng.choice(["ram", "ewe"])))
    data = pd.DataFrame(animals, columns=["id", "sire", "dam", "sex"]).astype({"sire": "Int64", "dam": "Int64"})
    weight = rng.normal(30 + 2.5 * (data["sex"] == "ram") + values, 2.6).round(1)
    return data.assign(weight=np.where(data["sire"].isna(), np.nan, weight))


def metabolites(rng):
    data = crossing(donor=range(1, 13), diet=["control", "fibre", "protein"])
    levels = {}
    for number in range(1, 61):
        effect = 1.2 * (number % 12 == 0) * (data["diet"] == "fibre")
        levels[f"m{number:02}"] = rng.normal(8 + effect + random_effect(rng, 0.8, data["donor"]), 0.5).round(2)
    return data.join(pd.DataFrame(levels))


SETS = [
    wheat_blocks,
    maize_split_plot,
    tablets,
    barley_field,
    bioequivalence,
    blood_pressure,
    reaction_times,
    gauge_study,
    moulding,
    reactor,
    seedlings,
    lambs,
    metabolites,
]

if __name__ == "__main__":
    folder = Path(__file__).parent
    tomatoes(np.random.default_rng(1)).to_excel(folder / "tomatoes.xlsx", sheet_name="Simulated", index=False)
    for make in SETS:
        path = folder / f"{make.__name__.replace('_', '-')}.csv"
        make(np.random.default_rng(1)).to_csv(path, index=False, lineterminator="\n")
