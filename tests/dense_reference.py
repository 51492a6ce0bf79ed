"""A mixed model written straight from its definitions, with n × n matrices: the oracle for the engine.

It shares no code with linfit. Parameters are SAS's, in SAS's order; derivatives of V are numerical.
"""

import numpy as np
import pandas as pd

STRUCTURES = ["us", "cs", "csh", "ar1", "ar1h", "toep", "toeph", "ad", "adh", "sp_exp", "diag"]


def symmetric(values, size):
    matrix = np.zeros((size, size), np.asarray(values).dtype)
    matrix[np.tril_indices(size)] = values
    return matrix + np.tril(matrix, -1).T


def matern(x, nu):
    """By the integral of t^(ν−1) exp(−t − x²/4t) over t, in log t, which unlike SciPy's K takes a complex step."""
    u = np.arange(-140, 5, 0.2)
    terms = np.exp(nu * u - np.exp(u))
    distinct, index = np.unique(x, return_inverse=True)
    return (np.exp(-(distinct[:, None] ** 2) / 4 / np.exp(u)) @ terms / terms.sum())[index].reshape(x.shape)


SPATIAL = {
    "sp_exp": lambda d, theta: np.exp(-d / theta),
    "sp_pow": lambda d, rho: rho**d,
    "sp_gau": lambda d, theta: np.exp(-(d**2) / theta**2),
    "sp_sph": lambda d, theta: (1 - 1.5 * d / theta + 0.5 * d**3 / theta**3) * (d < theta.real),
    "sp_matern": lambda d, theta, nu: matern(d / theta, nu),
}


def structure_matrix(structure, theta, times, q=None):
    """The matrix of a subject seen at all `times`, as the PROC MIXED manual's table of structures defines it."""
    size = len(times)
    q = q or size
    lag = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    if structure == "us":
        full = np.zeros(size * (size + 1) // 2, theta.dtype)
        full[lag[np.tril_indices(size)] < q] = theta
        return symmetric(full, size)
    if structure == "diag":
        return np.diag(theta)
    if structure == "cs":
        return theta[0] + theta[1] * np.eye(size)
    if structure == "hf":
        return np.add.outer(theta[:-1], theta[:-1]) / 2 - theta[-1] * (lag > 0)
    if structure == "toep":
        return np.append(np.roll(theta, 1), np.zeros(size))[lag]
    if structure in ("fa", "fa0", "fa1"):
        count = {"fa": size, "fa0": 0, "fa1": 1}[structure]
        loadings = np.zeros((size, q), theta.dtype)
        loadings[np.tril_indices(size, m=q)] = theta[count:]
        return loadings @ loadings.T + (np.eye(size) * theta[:count] if count else 0)
    if structure in SPATIAL:
        points = np.reshape(times, (size, -1))
        return theta[-1] * SPATIAL[structure](np.linalg.norm(points[:, None] - points, axis=-1), *theta[:-1])
    if structure.endswith("h") or structure == "unr":
        variances, rho = theta[:size], theta[size:]
    else:
        variances, rho = np.full(size, theta[-1]), theta[:-1]
    correlation = {
        "cs": lambda i, j: rho[0],
        "unr": lambda i, j: rho[i * (i - 1) // 2 + j],
        "ar1": lambda i, j: np.prod([rho[0]] * (i - j)),
        "arma11": lambda i, j: rho[1] * np.prod([rho[0]] * (i - j - 1)),
        "toep": lambda i, j: rho[i - j - 1] if i - j < q else 0,
        "ad": lambda i, j: np.prod(rho[j:i]),
    }[structure.removesuffix("h")]
    return np.outer(np.sqrt(variances), np.sqrt(variances)) * [
        [1 if i == j else correlation(max(i, j), min(i, j)) for j in range(size)] for i in range(size)
    ]


class Dense:
    """`random` lists (grouping column, slope columns), "1" being the intercept; `residual` is a structure's name."""

    def __init__(self, data, x, random=(), residual=None, group=None, weights=None, restricted=True):
        self.data, self.x, self.y = data, np.asarray(x, float), data["y"].to_numpy()
        self.random, self.residual, self.group, self.restricted = random, residual, group, restricted
        self.roots = np.sqrt(data[weights].to_numpy()) if weights else np.ones(len(data))
        self.columns = {name: values.to_numpy() for name, values in data.items()} | {"1": np.ones(len(data))}

    def same(self, column):
        return self.columns[column][:, None] == self.columns[column]

    def slopes(self, names):
        return np.column_stack([self.columns[name] for name in names])

    def split(self, theta):
        """Each random term's matrix, and the residual's parameters."""
        matrices = []
        for _, names in self.random:
            count = len(names) * (len(names) + 1) // 2
            matrices.append(symmetric(theta[:count], len(names)))
            theta = theta[count:]
        return matrices, theta

    def v(self, theta):
        matrices, own = self.split(theta)
        if self.residual is None:
            total = own[0] * np.eye(len(self.y))
        else:
            times, position = np.unique(self.columns["t"], return_inverse=True)
            groups = (
                np.unique(self.columns[self.group], return_inverse=True)[1]
                if self.group
                else np.zeros(len(self.y), int)
            )
            blocks = np.array(
                [structure_matrix(self.residual, part, times) for part in np.split(own, groups.max() + 1)]
            )
            total = blocks[groups[:, None], position[:, None], position] * self.same("s")
        total = total / np.outer(self.roots, self.roots)
        for (column, names), matrix in zip(self.random, matrices, strict=True):
            total = total + self.slopes(names) @ matrix @ self.slopes(names).T * self.same(column)
        return total

    def first(self, theta):
        """∂V/∂θ by the complex step, which is exact to rounding."""
        return np.array([self.v(theta + 1e-30j * unit).imag * 1e30 for unit in np.eye(len(theta))])

    def second(self, theta, step=1e-5):
        return np.array(
            [(self.first(theta + step * u) - self.first(theta - step * u)) / (2 * step) for u in np.eye(len(theta))]
        )

    def solve(self, theta):
        inverse = np.linalg.inv(self.v(theta))
        phi = np.linalg.inv(self.x.T @ inverse @ self.x)
        return inverse, phi, phi @ self.x.T @ inverse @ self.y, inverse - inverse @ self.x @ phi @ self.x.T @ inverse

    def neg2ll(self, theta):
        _, phi, _, p = self.solve(theta)
        value = np.linalg.slogdet(self.v(theta))[1] + self.y @ p @ self.y + len(self.y) * np.log(2 * np.pi)
        return value - self.restricted * (np.linalg.slogdet(phi)[1] + len(phi) * np.log(2 * np.pi))

    def gradient(self, theta):
        inverse, _, _, p = self.solve(theta)
        return (self.first(theta) * ((p if self.restricted else inverse) - np.outer(p @ self.y, p @ self.y))).sum(
            axis=(1, 2)
        )

    def hessian(self, theta, step=1e-5):
        units = np.eye(len(theta))
        return np.array(
            [(self.gradient(theta + step * u) - self.gradient(theta - step * u)) / (2 * step) for u in units]
        )

    def expected(self, theta):
        inverse, _, _, p = self.solve(theta)
        products = (p if self.restricted else inverse) @ self.first(theta)
        return np.einsum("iab,jba->ij", products, products)

    def kenward_roger(self, theta, w, linear=False):
        """The adjusted covariance and the P_i of Kenward and Roger (1997)."""
        inverse, phi, _, _ = self.solve(theta)
        pushed = self.first(theta) @ inverse @ self.x
        p = -self.x.T @ inverse @ pushed
        q = np.einsum("iab,jac->ijbc", pushed, inverse @ pushed)
        r = 0 if linear else self.x.T @ inverse @ self.second(theta) @ inverse @ self.x
        return phi + 2 * phi @ np.einsum("ij,ijab->ab", w, q - (p @ phi)[:, None] @ p - r / 4) @ phi, p

    def kenward_roger_2(self, theta, w):
        """Kenward and Roger (2009): the matrix of 1997, less the change of Φ along the bias of θ."""
        adjusted, parts = self.kenward_roger(theta, w)
        _, phi, _, p = self.solve(theta)
        traces = np.einsum("ab,kba->k", p @ np.tensordot(w, self.second(theta)) @ p, self.first(theta))
        return adjusted + np.tensordot(-w @ traces / 4, phi @ parts @ phi, 1)

    def kenward_roger_test(self, theta, w, rows):
        """F and its denominator df, by equations 5 to 10 of the paper."""
        (adjusted, p), (_, phi, beta, _), q = self.kenward_roger(theta, w), self.solve(theta), len(rows)
        parts = rows.T @ np.linalg.inv(rows @ phi @ rows.T) @ rows @ phi @ p @ phi
        a1, a2 = np.einsum("ij,iaa,jbb", w, parts, parts), np.einsum("ij,iab,jba", w, parts, parts)
        b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        mean, variance = 1 / (1 - a2 / q), 2 / q * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
        df = 4 + (q + 2) / (q * variance / (2 * mean**2) - 1)
        wald = rows @ beta @ np.linalg.solve(rows @ adjusted @ rows.T, rows @ beta) / q
        return wald * df / (mean * (df - 2)), df

    def z_and_g(self, theta):
        """Z and G, with each term's levels sorted and its slopes fastest."""
        columns, blocks = [], []
        for (column, names), matrix in zip(self.random, self.split(theta)[0], strict=True):
            indicators = pd.get_dummies(self.data[column]).to_numpy(float)
            columns.append((indicators[:, :, None] * self.slopes(names)[:, None, :]).reshape(len(self.y), -1))
            blocks.append(np.kron(np.eye(indicators.shape[1]), matrix))
        size = sum(map(len, blocks))
        g, at = np.zeros((size, size)), 0
        for block in blocks:
            g[at : at + len(block), at : (at := at + len(block))] = block
        return np.hstack(columns), g

    def prediction(self, theta, fixed, random):
        """K β + M u and its error variance (Henderson 1984)."""
        (inverse, phi, beta, p), (z, g) = self.solve(theta), self.z_and_g(theta)
        gain = random @ g @ z.T
        spare = fixed - gain @ inverse @ self.x
        variances = np.diag(random @ g @ random.T - gain @ inverse @ gain.T + spare @ phi @ spare.T)
        return fixed @ beta + gain @ p @ self.y, variances


class DenseSum(Dense):
    """V is a sum of `terms`: each has its number of parameters, and the function from them to its n × n matrix."""

    def __init__(self, data, x, terms, restricted=True):
        super().__init__(data, x, restricted=restricted)
        self.terms = terms

    def v(self, theta):
        parts = np.split(theta, np.cumsum([count for count, _ in self.terms])[:-1])
        return sum(matrix(part) for (_, matrix), part in zip(self.terms, parts, strict=True))


def trial(seed, subjects=24, visits=4, kept=0.85):
    """Unbalanced repeated measures: subjects `s` in arms `A` and centres `c`, crossed with raters `r`."""
    rng = np.random.default_rng(seed)
    s, visit = np.repeat(np.arange(subjects), visits), np.tile(np.arange(visits), subjects)
    rater, x = rng.integers(0, 7, len(s)), rng.normal(3, 1, len(s))
    serial = rng.multivariate_normal(
        np.zeros(visits), 0.5 ** np.abs(np.subtract.outer(*[np.arange(visits)] * 2)), subjects
    )
    effects = {name: rng.normal(0, 1.3, subjects + 7) for name in ("s", "slope", "c", "r", "rx")}
    y = effects["s"][s] + 0.7 * effects["slope"][s] * visit + effects["c"][s % 6] + effects["r"][rater]
    y += 0.6 * effects["rx"][rater] * x + serial.ravel() * (1 + visit / 5) + s % 3 + x
    frame = pd.DataFrame(
        {
            "s": s,
            "t": visit + 1.0,
            "A": np.array(["a", "b", "c"])[s // 2 % 3],
            "g": s % 2,
            "c": s % 6,
            "r": rater,
            "x": x,
        }
    )
    frame = frame.assign(y=y, w=rng.uniform(0.5, 2, len(s)))
    return frame.sample(frac=kept, random_state=rng).reset_index(drop=True)


def fixed_matrix(data):
    """The treatment-coded matrix of `A + x`."""
    return np.column_stack([np.ones(len(data)), data["A"] == "b", data["A"] == "c", data["x"]])
