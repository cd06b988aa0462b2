"""Maximum likelihood for a zero-mean GJR(1,1,1) or GARCH(1,1) with Student-t errors.

The optimiser sees returns of unit mean square, and the parameters (ω, the weight of a rise, the
weight of a fall, β, 1/ν), whose constraints are all linear. It is a quasi-Newton method that
starts from the outer product of the scores and steps along the active constraints.
"""

import math
from typing import NamedTuple

import numpy as np

from panelvar._jit import kernel, stage, step, unsigned
from panelvar._types import Bools, Floats

_SIZE = 5
_MAX_STEPS = 200
_DEGENERATE = 2.0
_BACKCAST = 0.94 ** np.arange(75)
_SETTLED = 1e-7  # the gain in log-likelihood that a further step promises

# Each row holds (c, bound), for c · parameters ≥ bound. The first ties a fall to a rise in GARCH.
_CONSTRAINTS = np.array(
    [
        [0, -1, 1, 0, 0, 0],
        [1, 0, 0, 0, 0, 1e-8],
        [0, 1, 0, 0, 0, 0],
        [0, 0, 1, 0, 0, 0],
        [0, 0, 0, 1, 0, 0],
        [0, -0.5, -0.5, -1, 0, -1],
        [0, 0, 0, 0, 1, 1 / 500],
        [0, 0, 0, 0, -1, -1 / 2.05],
    ]
)
# The likelihood often has several peaks: with long memory, with short, and with a mere trend.
_STARTS = np.array(
    [
        [0.04, 0.07, 0.07, 0.88, 0.18],
        [0.45, 0.15, 0.15, 0.35, 0.22],
        [0.002, 0.008, 0.008, 0.989, 0.22],
    ]
)


class GarchParameters(NamedTuple):
    """σ²[t] = omega + (alpha + gamma · [r[t−1] < 0]) · r[t−1]² + beta · σ²[t−1]."""

    omega: float
    alpha: float
    gamma: float
    beta: float
    nu: float

    def next_variance(self, variance: Floats, returns: Floats) -> Floats:
        weight = self.alpha + self.gamma * (returns < 0)
        return self.omega + weight * returns**2 + self.beta * variance


class GarchFit(NamedTuple):
    parameters: GarchParameters
    converged: bool
    point: Floats
    """The parameters as the optimiser has them."""

    def log_likelihood(self, returns: Floats) -> float:
        unit = math.sqrt(_mean_square(returns))
        return log_likelihood(returns / unit, self.point)[0] - len(returns) * math.log(unit)


def _mean_square(returns: Floats) -> float:
    return float((returns * returns).sum()) / len(returns)


def starting_variance(returns: Floats) -> float:
    """The backcast: the first 75 squares weighted by 0.94 a day, or else the mean square."""
    weights = _BACKCAST[: len(returns)]
    early = (weights * returns[: len(weights)] ** 2).sum() / weights.sum()
    return float(early or _mean_square(returns))


def variances(returns: Floats, parameters: GarchParameters, start: float) -> Floats:
    """σ² of each day and of the next, each from the days before it."""
    result = np.empty(len(returns) + 1)
    _filter(np.array(returns), np.array(parameters, np.float64), start, result)
    return result


def volatilities(returns: Floats, parameters: GarchParameters) -> Floats:
    """σ of each day and of the next, in the sample that the parameters were fitted on."""
    return np.sqrt(variances(returns, parameters, starting_variance(returns)))


def can_be_fitted(returns: Floats) -> bool:
    """Whether the returns have a mean square, which zeros lack, and so do values that underflow."""
    return _mean_square(returns) > 0


def fit_window(returns: Floats, asymmetric: bool) -> GarchFit:
    """Fit by maximum likelihood. The returns must be such as `can_be_fitted`."""
    unit = math.sqrt(_mean_square(returns))
    # Rounded, the optimiser's input is the same bits in any unit, and so is its answer.
    rounded = (returns / unit).astype(np.float32).astype(np.float64)
    best = np.empty(_SIZE)
    converged = _maximise(rounded, starting_variance(rounded), asymmetric, best)
    omega, rise, fall, beta, inverse_nu = best.tolist()
    gamma = fall - rise if asymmetric else 0.0
    parameters = GarchParameters(omega * unit**2, rise, gamma, beta, 1 / inverse_nu)
    return GarchFit(parameters, converged, best)


def is_degenerate(returns: Floats, sigma: Floats) -> bool:
    """Whether a fit's 99% residual, times its mean σ, is over twice the 99% absolute return.

    Zero returns reward a σ that collapses, and the next move then becomes a huge scenario.
    """
    moving = returns != 0
    sizes = np.abs(returns[moving])
    rank = len(sizes) - 1 - len(returns) // 100
    if rank < 0:
        return True
    residuals = sizes / sigma[moving]
    residuals.partition(rank)
    sizes.partition(rank)
    return bool(residuals[rank] * (sigma.sum() / len(sigma)) > _DEGENERATE * sizes[rank])


def log_likelihood(returns: Floats, point: Floats) -> tuple[float, Floats]:
    """The log-likelihood at a point of the optimiser's parameters, and its gradient."""
    gradient = np.empty(_SIZE)
    value = _likelihood(returns, starting_variance(returns), point, gradient, np.empty((0, _SIZE)))
    return value, gradient


@kernel
def _filter(returns: Floats, parameters: Floats, start: float, result: Floats) -> None:
    omega, alpha, gamma, beta = parameters[0], parameters[1], parameters[2], parameters[3]
    result[0] = omega + (alpha + gamma / 2 + beta) * start
    for day, move in enumerate(returns):
        result[day + 1] = omega + (alpha + gamma * (move < 0)) * move * move + beta * result[day]


@kernel
def _likelihood(
    returns: Floats, start: float, point: Floats, gradient: Floats, scores: Floats
) -> float:
    """The log-likelihood at `point`. Fills `gradient` and, if it has rows, the daily `scores`."""
    omega, rise, fall, beta, nu = point[0], point[1], point[2], point[3], 1 / point[4]
    constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(math.pi * (nu - 2)) / 2
    by_nu = (_digamma((nu + 1) / 2) - _digamma(nu / 2) - 1 / (nu - 2)) / 2
    # The days are gone through three times: in one loop, the divisions would hold up all else.
    count, per_variance = len(returns), 1 / (nu - 2)
    by_day, derivatives = np.empty((4, count)), np.empty((count, 4))
    variances, tails, shares, slopes = by_day[0], by_day[1], by_day[2], by_day[3]
    up, down, variance = start / 2, start / 2, start
    d_omega = d_rise = d_fall = d_beta = 0.0  # of the variance
    for day in range(count):
        derivatives[day, 0] = d_omega = 1 + beta * d_omega
        derivatives[day, 1] = d_rise = up + beta * d_rise
        derivatives[day, 2] = d_fall = down + beta * d_fall
        derivatives[day, 3] = d_beta = variance + beta * d_beta
        variances[day] = variance = (omega + rise * up + fall * down) + beta * variance
        down = returns[day] * min(returns[day], 0.0)
        up = returns[day] * returns[day] - down
    for day in range(count):
        precision = 1 / variances[day]
        tails[day] = tail = 1 + returns[day] * returns[day] * precision * per_variance
        shares[day] = share = 1 - 1 / tail
        slopes[day] = ((nu + 1) * share - 1) * precision / 2
    g_omega = g_rise = g_fall = g_beta = all_shares = 0.0
    for day in range(count):
        g_omega += slopes[day] * derivatives[day, 0]
        g_rise += slopes[day] * derivatives[day, 1]
        g_fall += slopes[day] * derivatives[day, 2]
        g_beta += slopes[day] * derivatives[day, 3]
        all_shares += shares[day]
    for day in range(len(scores)):
        for i in range(4):
            scores[day, i] = slopes[day] * derivatives[day, i]
        by_share = shares[day] * (nu + 1) / (nu - 2)
        scores[day, 4] = -(nu**2) * (by_nu + (by_share - math.log(tails[day])) / 2)
    log_variances, log_tails = _sum_of_logs(variances), _sum_of_logs(tails)
    gradient[0], gradient[1], gradient[2], gradient[3] = g_omega, g_rise, g_fall, g_beta
    gradient[4] = -(nu**2) * (count * by_nu + (all_shares * (nu + 1) / (nu - 2) - log_tails) / 2)
    return float(count * constant - log_variances / 2 - (nu + 1) * log_tails / 2)


@step
def _sum_of_logs(values: Floats) -> float:
    """One logarithm serves sixteen values: their product can neither overflow nor vanish."""
    total = 0.0
    for first in range(0, len(values), 16):
        product = 1.0
        for index in range(first, min(first + 16, len(values))):
            product *= values[unsigned(index)]
        total += math.log(product)
    return total


@step
def _digamma(x: float) -> float:
    shifted = 0.0
    while x < 12:
        shifted -= 1 / x
        x += 1
    y = 1 / (x * x)
    return shifted + math.log(x) - 0.5 / x - y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y / 240)))


@kernel
def _maximise(returns: Floats, start: float, asymmetric: bool, best: Floats) -> bool:
    """Climb from each start, and put the highest peak in `best`. Return whether it converged."""
    highest, converged = -np.inf, False
    for attempt in range(len(_STARTS)):
        point = _STARTS[attempt].copy()
        value, settled = _climb(returns, start, asymmetric, point)
        if attempt == 0 or value > highest + 10 * _SETTLED:
            highest, converged = value, settled
            for i in range(_SIZE):
                best[i] = point[i]
    return converged


@stage
def _climb(returns: Floats, start: float, asymmetric: bool, point: Floats) -> tuple[float, bool]:
    """Move `point` to the nearest peak; give its height, and whether it was reached."""
    gradient, new_gradient = np.empty(_SIZE), np.empty(_SIZE)
    move, trial = np.empty(_SIZE), np.empty(_SIZE)
    scores, no_scores = np.empty((len(returns), _SIZE)), np.empty((0, _SIZE))
    curvature = np.empty((_SIZE, _SIZE))
    value, steps_since_scores = 0.0, 0
    for _ in range(_MAX_STEPS):
        if steps_since_scores == 0:
            value = _likelihood(returns, start, point, gradient, scores)
            _outer_product(scores, curvature)
        _best_move(point, gradient, curvature, asymmetric, move)
        promise = _dot(gradient, move)
        if promise < _SETTLED:
            return value, True
        length, new_value = 1.0, -np.inf
        while length > 1e-8:
            for i in range(_SIZE):
                trial[i] = max(point[i] + length * move[i], 0.0)
            new_value = _likelihood(returns, start, trial, new_gradient, no_scores)
            if new_value >= value + 1e-4 * length * promise:
                break
            length *= 0.3
        else:
            if steps_since_scores == 0:
                return value, promise < 1e3 * _SETTLED
            steps_since_scores = 0
            continue
        for i in range(_SIZE):
            move[i], point[i] = trial[i] - point[i], trial[i]
            trial[i], gradient[i] = gradient[i] - new_gradient[i], new_gradient[i]
        _update_curvature(curvature, move, trial, new_gradient)
        value, steps_since_scores = new_value, (steps_since_scores + 1) % 30
    return value, False


@step
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(_SIZE):
        total += first[i] * second[i]
    return total


@step
def _outer_product(scores: Floats, curvature: Floats) -> None:
    """Estimate the curvature by the scores' outer product, with a ridge that keeps it positive."""
    curvature[:] = 0.0
    for day in range(len(scores)):
        for i in range(_SIZE):
            for j in range(i + 1):
                curvature[i, j] += scores[day, i] * scores[day, j]
    for i in range(_SIZE):
        for j in range(i):
            curvature[j, i] = curvature[i, j]
        curvature[i, i] = curvature[i, i] * (1 + 1e-6) + 1e-6


@step
def _update_curvature(curvature: Floats, move: Floats, change: Floats, expected: Floats) -> None:
    """BFGS with Powell's damping, which keeps the matrix positive. `expected` is scratch."""
    for i in range(_SIZE):
        expected[i] = _dot(curvature[i], move)
    bend, seen = _dot(expected, move), _dot(change, move)
    if seen < 0.2 * bend:
        mix = 0.8 * bend / (bend - seen)
        for i in range(_SIZE):
            change[i] = mix * change[i] + (1 - mix) * expected[i]
        seen = 0.2 * bend
    for i in range(_SIZE):
        for j in range(_SIZE):
            curvature[i, j] += change[i] * change[j] / seen - expected[i] * expected[j] / bend


@stage
def _best_move(
    point: Floats, gradient: Floats, curvature: Floats, asymmetric: bool, move: Floats
) -> None:
    """Set `move` to the peak of the quadratic model within the constraints.

    This is the active-set method.
    """
    count = len(_CONSTRAINTS)
    active = np.zeros(count, np.bool_)
    active[0] = not asymmetric
    system, solution = np.empty((_SIZE + count, _SIZE + count + 1)), np.empty(_SIZE + count)
    move[:] = 0.0
    for _ in range(4 * count):
        _solve_on_active(gradient, curvature, move, active, system, solution)
        length, blocking = 1.0, -1
        for row in range(1, count):
            normal = _CONSTRAINTS[row]
            approach = -_dot(normal, solution)
            # With a fall tied to a rise, the fall's own bound would repeat the rise's.
            if not active[row] and approach > 1e-14 and (asymmetric or row != 3):
                slack = max(_dot(normal, point) + _dot(normal, move) - normal[_SIZE], 0.0)
                if slack < length * approach:
                    length, blocking = slack / approach, row
        for i in range(_SIZE):
            move[i] += length * solution[i]
        if blocking < 0:
            lowest = 0.0
            for row in range(1, count):
                if active[row] and solution[_SIZE + row] < lowest:
                    lowest, blocking = solution[_SIZE + row], row
            if blocking < 0:
                return
        active[blocking] = not active[blocking]


@step
def _solve_on_active(
    gradient: Floats, curvature: Floats, move: Floats, active: Bools, system: Floats, out: Floats
) -> None:
    """Solve the KKT system of the active constraints. `system` is scratch.

    `out` gets the further move, followed by the constraints' multipliers.
    """
    size = len(out)
    system[:] = 0.0
    for i in range(_SIZE):
        system[i, size] = gradient[i] - _dot(curvature[i], move)
        for j in range(_SIZE):
            system[i, j] = curvature[i, j]
    for row in range(len(active)):
        system[_SIZE + row, _SIZE + row] = not active[row]
        for i in range(_SIZE):
            system[i, _SIZE + row] = -_CONSTRAINTS[row, i] * active[row]
            system[_SIZE + row, i] = _CONSTRAINTS[row, i] * active[row]
    # The curvature is positive and the constraints independent, so no pivot is zero.
    for pivot in range(size):
        for row in range(pivot + 1, size):
            if system[row, pivot] != 0:
                factor = system[row, pivot] / system[pivot, pivot]
                for column in range(pivot, size + 1):
                    system[row, column] -= factor * system[pivot, column]
    for row in range(size - 1, -1, -1):
        total = system[row, size]
        for column in range(row + 1, size):
            total -= system[row, column] * out[column]
        out[row] = total / system[row, row]
