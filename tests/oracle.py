"""An oracle that shares no code with kfjax: one joint Gaussian, conditioned by dense algebra."""

from types import SimpleNamespace

import numpy as np
import scipy.linalg


def random_covariance(rng, n, time=()):
    F = rng.normal(size=(*time, n, n + 2))
    return F @ F.swapaxes(-1, -2) / (n + 2)


def random_problem(seed, *, n=3, m=2, q=2, inputs=2, steps=12, varying=True, full=True, gaps=0.25):
    """The arguments of a model, y and u. With `full` the model uses every field."""
    rng = np.random.default_rng(seed)
    time = (steps,) if varying else ()

    def normal(*shape):
        return rng.normal(size=(*time, *shape))

    A = normal(n, n)
    A *= 0.95 / np.linalg.norm(A, 2, axis=(-2, -1), keepdims=True)
    q = q if full else n
    noise = random_covariance(rng, q + m, time)
    fields = {"A": A, "C": normal(m, n), "Q": noise[..., :q, :q], "R": noise[..., q:, q:]}
    fields |= {"x0": rng.normal(size=n), "P0": random_covariance(rng, n)}
    if full:
        fields |= {"B": normal(n, inputs), "D": normal(m, inputs), "G": normal(n, q)}
        fields |= {"N": noise[..., :q, q:], "x_offset": normal(n), "y_offset": normal(m)}
    y = 2 * rng.normal(size=(steps, m))
    y[rng.random(y.shape) < gaps] = np.nan
    return fields, y, rng.normal(size=(steps, inputs)) if full else None


def joint_gaussian(model, steps, u=None):
    """The mean and covariance of `[x[0], ..., x[T], y[0], ..., y[T-1]]`."""
    (m, n), q = model.C.shape[-2:], model.Q.shape[-1]

    def at(name, k, shape):
        value = getattr(model, name)
        value = np.zeros(shape) if value is None else np.asarray(value, float)
        return value[k] if value.ndim > len(shape) else value

    u = np.zeros((steps, 1)) if u is None else np.reshape(u, (steps, -1))
    size, inputs = n + steps * (q + m), u.shape[1]
    sources, blocks = np.eye(size), [at("P0", 0, (n, n))]
    # The first column is the mean, and the others the loadings on the start and the noises.
    xs, ys = [np.column_stack([np.asarray(model.x0, float), sources[:n]])], []
    for k in range(steps):
        noise = sources[n + k * (q + m) :][: q + m]
        N = at("N", k, (q, m))
        blocks.append(np.block([[at("Q", k, (q, q)), N], [N.T, at("R", k, (m, m))]]))
        to_y = at("D", k, (m, inputs)) @ u[k] + at("y_offset", k, (m,))
        to_x = at("B", k, (n, inputs)) @ u[k] + at("x_offset", k, (n,))
        ys.append(at("C", k, (m, n)) @ xs[k] + np.column_stack([to_y, noise[q:]]))
        driven = np.column_stack([to_x, at("G", k, (n, q)) @ noise[:q]])
        xs.append(at("A", k, (n, n)) @ xs[k] + driven)
    stacked = np.vstack(xs + ys)
    return stacked[:, 0], stacked[:, 1:] @ scipy.linalg.block_diag(*blocks) @ stacked[:, 1:].T


def oracle(model, y, u=None):
    """Everything that the filter and the smoother return, for a short record."""
    y = np.asarray(y, float).reshape(len(y), -1)
    (T, m), n = y.shape, len(model.x0)
    mean, cov = joint_gaussian(model, T, u)
    first_y, seen = (T + 1) * n, np.flatnonzero(~np.isnan(y.ravel()))

    def given(count):
        known = seen[seen < count * m]
        rows = first_y + known
        weights = np.linalg.solve(cov[np.ix_(rows, rows)], cov[rows]).T
        full = np.zeros((len(mean), T * m))
        full[:, known] = weights
        return mean + weights @ (y.ravel()[known] - mean[rows]), cov - weights @ cov[rows], full

    after = [given(count) for count in range(T + 1)]
    x = [slice(k * n, (k + 1) * n) for k in range(T + 1)]
    z = [slice(first_y + k * m, first_y + (k + 1) * m) for k in range(T)]

    def stack(entry, count=T):
        return np.array([entry(k) for k in range(count)])

    rows = first_y + seen
    root = np.linalg.cholesky(cov[np.ix_(rows, rows)])
    white = np.linalg.solve(root, y.ravel()[seen] - mean[rows])
    normalized = np.full(T * m, np.nan)
    normalized[seen] = white
    return SimpleNamespace(
        mean=stack(lambda k: after[k + 1][0][x[k]]),
        cov=stack(lambda k: after[k + 1][1][x[k], x[k]]),
        pred_mean=stack(lambda k: after[k][0][x[k]]),
        pred_cov=stack(lambda k: after[k][1][x[k], x[k]]),
        gain=stack(lambda k: after[k + 1][2][x[k], k * m : (k + 1) * m]),
        innovation=stack(lambda k: y[k] - after[k][0][z[k]]),
        innovation_cov=stack(lambda k: after[k][1][z[k], z[k]]),
        normalized_innovation=normalized.reshape(T, m),
        log_likelihood=-(white @ white) / 2 - np.log(np.diag(root) * np.sqrt(2 * np.pi)).sum(),
        next=SimpleNamespace(mean=after[T][0][x[T]], cov=after[T][1][x[T], x[T]]),
        smoothed=SimpleNamespace(
            mean=stack(lambda k: after[T][0][x[k]]),
            cov=stack(lambda k: after[T][1][x[k], x[k]]),
            cross_cov=stack(lambda k: after[T][1][x[k + 1], x[k]], T - 1).reshape(-1, n, n),
        ),
    )


FILTERED = (
    *("mean", "cov", "pred_mean", "pred_cov", "gain", "innovation", "innovation_cov"),
    *("normalized_innovation", "log_likelihood"),
)
SMOOTHED = ("mean", "cov", "cross_cov")


def assert_fields(actual, expected, names, tolerance=1e-9):
    for name in names:
        found, right = getattr(actual, name), getattr(expected, name)
        if name.endswith("innovation"):  # which is NaN at a gap, and nowhere else
            np.testing.assert_array_equal(np.isnan(found), np.isnan(right), name)
            found, right = np.nan_to_num(found), np.nan_to_num(right)
        np.testing.assert_allclose(found, right, tolerance, tolerance, err_msg=name)
