"""Independent answers, in 120-digit arithmetic and from a convex solver. Nothing here uses JAX."""

import cvxpy as cp
import mpmath as mp
import numpy as np
from scipy.optimize import linprog

mp.mp.dps = 120


def standard_problem(n=50):
    a, b = np.random.default_rng(0).uniform(0.5, 5.0, (2, n))
    weights = 0.9 ** np.arange(n)
    return 0.1 + 0.9 * a / (a + b), weights / weights.sum()


def precise(values):
    return [x if isinstance(x, mp.mpf) else mp.mpf(float(x)) for x in values]


def welfare(family, weights, q, utilities):
    w, v, (q,) = precise(weights), precise(utilities), precise([q])
    if family == "gini":
        return mp.fdot(w, sorted(v))
    if q == -mp.inf:
        return min(v)
    pairs = [(wi / mp.fsum(w), vi) for wi, vi in zip(w, v, strict=True) if wi != 0]
    if family == "kolm":
        if q == 0:
            return mp.fdot(pairs)
        return mp.log(mp.fsum(wi * mp.exp(q * vi) for wi, vi in pairs)) / q
    if q <= 0 and any(vi == 0 for _, vi in pairs):
        return mp.mpf(0)
    if q == 0:
        return mp.fprod(vi**wi for wi, vi in pairs)
    return mp.fsum(wi * vi**q for wi, vi in pairs) ** (1 / q)


def water_fill(start, width, k):
    """The textbook form: sort the breakpoints, and sum slopes and masses cumulatively."""
    start, width = precise(start), precise(width)
    events = [(s, 1 / w) for s, w in zip(start, width, strict=True)]
    events += [(s + w, -1 / w) for s, w in zip(start, width, strict=True)]
    events.sort()
    level, mass, slope = events[0][0], 0, 0
    for point, change in events:
        if slope > 0 and mass + slope * (point - level) >= k:
            level += (k - mass) / slope
            break
        level, mass, slope = point, mass + slope * (point - level), slope + change
    return [min(max((level - s) / w, 0), 1) for s, w in zip(start, width, strict=True)]


def policy(family, weights, q, means, k):
    """The optimal policy of WPM or Kolm, for positive weights and means."""
    w, mu, (q, k) = precise(weights), precise(means), precise([q, k])
    priority = [wi * mi for wi, mi in zip(w, mu, strict=True)]
    if q == -mp.inf:
        return water_fill([0] * len(w), mu, k)
    if q == {"wpm": 1, "kolm": 0}[family]:
        return water_fill([-x for x in priority], [mp.mpf(10) ** -50] * len(w), k)
    if family == "kolm":
        return water_fill([-mp.log(x) for x in priority], [-q * m for m in mu], k)
    rates = [x ** (1 / (1 - q)) / m for x, m in zip(priority, mu, strict=True)]
    falling = sorted(rates, reverse=True)
    for full in range(len(w)):
        level = (k - full) / mp.fsum(falling[full:])
        if level * falling[full] <= 1:
            return [min(1, level * r) for r in rates]
    raise AssertionError("k exceeds n")


def optimum(family, weights, q, means, k):
    shares = policy(family, weights, q, means, k)
    return welfare(family, weights, q, [p * m for p, m in zip(shares, precise(means), strict=True)])


def derivative(function, x, side=0, order=1):
    """By differences of 1e-25, central or to the given side."""
    return float(mp.diff(function, precise([x])[0], order, h=mp.mpf(10) ** -25, direction=side))


def gini_lp(weights, means, k, baseline=None):
    """Gini is a positive sum of sums of the j smallest, each max of j·t − Σ(t − v)⁺."""
    n = len(means)
    base = np.zeros(n) if baseline is None else baseline
    steps = weights - np.append(weights[1:], 0)
    gains = np.concatenate([np.zeros(n), steps * np.arange(1, n + 1), -np.repeat(steps, n)])
    rows = np.hstack(
        [np.tile(-np.diag(means - base), (n, 1)), np.repeat(np.eye(n), n, axis=0), -np.eye(n * n)]
    )
    spend = np.concatenate([np.ones(n), np.zeros(n + n * n)])
    found = linprog(
        -gains,
        np.vstack([rows, spend]),
        np.append(np.tile(base, n), k),
        bounds=[(0, 1)] * n + [(None, None)] * n + [(0, None)] * (n * n),
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    return -found.fun


def convex_policy(family, weights, q, means, k, baseline=None):
    """The policy that Clarabel finds, made feasible."""
    p = cp.Variable(len(means))
    base = np.zeros(len(means)) if baseline is None else baseline
    v = base + cp.multiply(means - base, p)
    goal = _goal(family, weights, q, v)
    problem = cp.Problem(cp.Maximize(goal), [p >= 0, p <= 1, cp.sum(p) <= k])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    shares = p.value.clip(0, 1)
    return shares * min(1, k / shares.sum())


def convex_optimum(family, weights, q, means, k, baseline, floor, cap):
    """The welfare of the policy that a solver finds within limits. Weights are as `welfare`'s."""
    n = len(means)
    base = np.zeros(n) if baseline is None else baseline
    p = cp.Variable(n, bounds=[floor, cap])
    v, shares = base + cp.multiply(means - base, p), weights / weights.sum()
    is_linear = family == "gini" or q in (-np.inf, {"wpm": 1, "kolm": 0}[family])
    goal = -cp.dotsort(-v, weights) if family == "gini" else _goal(family, shares, q, v)
    problem = cp.Problem(cp.Maximize(goal), [cp.sum(p) <= max(k, floor.sum())])
    if is_linear:
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        problem.solve(cp.SCIPY, scipy_options={"method": "highs-ds", **tight})
    else:
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    extra = p.value.clip(floor, cap) - floor
    if extra.sum() > max(k - floor.sum(), 0):
        extra *= max(k - floor.sum(), 0) / extra.sum()
    return float(welfare(family, weights, q, base + (means - base) * (floor + extra)))


def _goal(family, weights, q, v):
    """A concave function of the utilities v that rises with WPM or Kolm welfare."""
    if q == -np.inf:
        return cp.min(v)
    if q == {"wpm": 1, "kolm": 0}[family]:
        return weights @ v
    if family == "kolm":
        return -cp.log_sum_exp(q * v + np.log(weights))
    return weights @ (cp.log(v) if q == 0 else np.sign(q) * cp.power(v, q))


def gini_optimum(weights, means, k):
    """The paper's prose: raise the best suffix of any block until its first member is full."""
    w, u, (left,) = precise(weights), sorted(precise(means)), precise([k])
    v, n = [mp.mpf(0)] * len(u), len(u)
    while left > 0 and v != u:
        options = []
        for j in range(n):
            stop = next((i for i in range(j, n) if v[i] == u[i]), n)
            if stop > j:
                cost = mp.fsum(1 / x for x in u[j:stop])
                options.append((mp.fsum(w[j:stop]) / cost, cost, j, stop))
        _, cost, j, stop = max(options)
        level = min(u[j], v[j] + left / cost)
        left = 0 if level < u[j] else left - (level - v[j]) * cost
        v[j:stop] = [level] * (stop - j)
    return mp.fdot(w, v)
