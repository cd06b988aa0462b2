"""Moves that may not have happened: bad prints, and splits that were not adjusted."""

import math
from fractions import Fraction

import numpy as np

from panelvar._checks.findings import Finding
from panelvar._checks.series import Moves
from panelvar._types import Floats

_BEFORE, _AFTER = 20, 10
_LEAST_SPIKE, _SPIKE_SIZES, _LONGEST_SPIKE = 0.03, 12, 3
_LEAST_MOVE, _LARGE_SIZES = 0.3, 12

# New shares for one old, and roughly how often each occurs, with 2-for-1 as 1.
_SPLITS = {
    2: 1,
    3 / 2: 0.2,
    3: 0.1,
    5 / 2: 0.005,
    **dict.fromkeys([4, 5, 10], 0.03),
    **dict.fromkeys([6, 7, 8, 15, 20, 25, 30, 40, 50, 100, 1000], 0.005),
    **{1 / old: 0.015 for old in (2, 3, 4, 5, 10)},
    **{1 / old: 0.005 for old in (6, 7, 8, 12, 15, 20, 25, 30, 40, 50, 100, 200, 1000)},
    2 / 3: 0.001,
}
_RATIOS, _SHARES = np.array(list(_SPLITS)), np.array(list(_SPLITS.values()))
# How common a true move of 1 in log is beside a 2-for-1 split, at a daily size of 2%.
_TRUE_MOVES = 0.01


def find_moves(moves: Moves) -> list[Finding]:
    returns = moves.returns
    if not len(returns):
        return []
    found, rest = _spikes(moves)
    for move in np.flatnonzero(np.abs(rest) > _LEAST_MOVE).tolist():
        size, day = abs(returns[move]), moves.positions[move]
        usual = _usual_size(rest, move, move)
        if ratio := _split_ratio(rest, move, usual):
            detail = f"{moves.show(move, move)} looks like {_split_name(ratio)}"
            found.append(Finding("split", day, day, size, detail, ratio))
        elif size > _LARGE_SIZES * usual or size > math.log(4):
            detail = f"{moves.show(move, move)}: real news, a spin-off or an error"
            found.append(Finding("large_move", day, day, size, detail))
    return found


def _spikes(moves: Moves) -> tuple[list[Finding], Floats]:
    """The prices that jump and come straight back, and the returns without them."""
    rest = moves.returns.copy()
    sizes = np.abs(rest)
    found = []
    least = max(_LEAST_SPIKE, min(5 * np.minimum(sizes, 0.1).mean(), _LEAST_MOVE))
    for out in np.flatnonzero(sizes[:-1] > least).tolist():
        size, level = abs(rest[out]), rest[out]
        for back in range(out + 1, min(out + _LONGEST_SPIKE + 1, len(rest))):
            level += rest[back]
            if abs(level) < size / 4 and abs(rest[back]) > 0.7 * size:
                # The longer a price stays away, the likelier it was real.
                if size > _SPIKE_SIZES * (back - out) * _usual_size(rest, out, back) or size > 1:
                    last = moves.positions[back if moves.prices is None else back - 1]
                    detail = f"{moves.show(out, back)} reverses at once"
                    found.append(Finding("spike", moves.positions[out], last, size, detail))
                    rest[out : back + 1] = level / (back + 1 - out)
                break
    return found, rest


def _usual_size(returns: Floats, first: int, last: int) -> float:
    """The mean size of the moves around, in which one further error counts for little."""
    sizes = np.abs(
        [*returns[max(0, first - _BEFORE) : first], *returns[last + 1 : last + 1 + _AFTER]]
    )
    sizes = np.sort(sizes[sizes > 0])
    if not len(sizes):
        return 0.01
    return float(np.minimum(sizes, 5 * sizes[(len(sizes) - 1) // 2]).mean())


def _split_ratio(returns: Floats, move: int, usual: float) -> float | None:
    """The ratio of a split, if that explains a move better than news does.

    After a split, what is left of the move is an ordinary day's. True moves thin out as a power of
    their size, come with volatility, and mostly hit a price that is already down, while a company
    splits its shares near their high.
    """
    scale = max(usual, 0.004)
    left = (returns[move] + np.log(_RATIOS)) / scale
    densities = _SHARES * 0.375 / scale * (1 + left**2 / 4) ** -2.5  # Student's t, 4 degrees
    news = _TRUE_MOVES * (scale / 0.02) ** 2 / returns[move] ** 4
    if returns[move] < 0:
        earlier = returns[max(0, move - 60) : move][::-1]
        below_high = max(0.0, -np.cumsum(np.clip(earlier, -0.3, 0.3)).min(initial=0))
        news *= math.exp(min(8 * below_high, 3))
    best = int(densities.argmax())
    is_near = abs(left[best]) * scale < min(8 * scale, 0.2)
    return float(_RATIOS[best]) if is_near and densities.sum() > news else None


def _split_name(ratio: float) -> str:
    shares = Fraction(ratio).limit_denominator(1000)
    name = (
        f"a {shares.numerator}-for-{shares.denominator} {'split' if ratio > 1 else 'reverse split'}"
    )
    return f"{name}, or a change of unit" if max(ratio, 1 / ratio) > 99 else name
