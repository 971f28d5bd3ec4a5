"""The textbook filter and smoother in 80 digits, for problems that float64 algebra cannot judge."""

from types import SimpleNamespace

import mpmath
import numpy as np


def _inverse(M):
    return np.array((mpmath.matrix(M.tolist()) ** -1).tolist(), object)


@mpmath.workdps(80)
def run(model, y, u=None):
    """The results of filtering and smoothing, rounded to float64 at the end."""
    exact = np.vectorize(lambda value: mpmath.mpf(float(value)), otypes=[object])
    y = np.asarray(y, float).reshape(len(y), -1)
    (m, n), q = model.C.shape[-2:], model.Q.shape[-1]
    u = exact(np.zeros((len(y), 1)) if u is None else u)

    def at(name, k, *shape):
        value = getattr(model, name)
        value = np.zeros(shape) if value is None else np.asarray(value)
        return exact(value[k] if value.ndim > len(shape) else value)

    x, P, likelihood, steps = at("x0", 0, n), at("P0", 0, n, n), 0, []
    for k, seen in enumerate(~np.isnan(y)):
        A, C, G = at("A", k, n, n), at("C", k, m, n), at("G", k, n, q)
        S, N, precision = (
            C @ P @ C.T + at("R", k, m, m),
            G @ at("N", k, q, m),
            exact(np.zeros((m, m))),
        )
        e = (
            exact(np.nan_to_num(y[k]))
            - C @ x
            - at("D", k, m, len(u[k])) @ u[k]
            - at("y_offset", k, m)
        )
        if seen.any():
            block = np.ix_(seen, seen)
            precision[block] = _inverse(S[block])
            spread = mpmath.det(mpmath.matrix((2 * mpmath.pi * S[block]).tolist()))
            likelihood -= (mpmath.log(spread) + e @ precision @ e) / 2
        K, ahead = P @ C.T @ precision, (A @ P @ C.T + N) @ precision
        step = {"pred_mean": x, "pred_cov": P, "mean": x + K @ e, "cov": P - K @ S @ K.T, "gain": K}
        step |= {"innovation": np.where(seen, e, np.nan), "innovation_cov": S}
        steps.append(step | {"lagged": (A - ahead @ C) @ P})
        x = A @ x + ahead @ e + at("B", k, n, len(u[k])) @ u[k] + at("x_offset", k, n)
        P = A @ P @ A.T + G @ at("Q", k, q, q) @ G.T - ahead @ S @ ahead.T

    smoothed = [{"mean": steps[-1]["mean"], "cov": steps[-1]["cov"], "cross_cov": P}]
    for step, after in zip(steps[-2::-1], steps[:0:-1], strict=True):
        later, G = smoothed[0], step["lagged"].T @ _inverse(after["pred_cov"])
        mean = step["mean"] + G @ (later["mean"] - after["pred_mean"])
        cov = step["cov"] + G @ (later["cov"] - after["pred_cov"]) @ G.T
        smoothed.insert(0, {"mean": mean, "cov": cov, "cross_cov": later["cov"] @ G.T})

    def stack(rows):
        return {name: np.array([row[name] for row in rows], float) for name in rows[0]}

    smoothed = SimpleNamespace(**stack(smoothed))
    smoothed.cross_cov = smoothed.cross_cov[:-1]
    return SimpleNamespace(**stack(steps), log_likelihood=float(likelihood), smoothed=smoothed)
