"""Tell a yield, a spread or a volatility from a price, by its name and its values."""

import re

import numpy as np

from panelvar._types import Floats

YIELD, SPREAD = "yield", "spread"

_COUNT, _PERIOD = r"\d{1,2}(\.5)?", "y|yrs?|years?|m|mos?|months?|wks?|weeks?"
_TENOR = rf"{_COUNT}[ -]?({_PERIOD})"
_NAME_OF_A_YIELD = re.compile(
    rf"""
    \b((?<!high\ )yields?|yld|ytm|rendite|libor|euribor|sofr|sonia|eonia|estr|effr)\b
    | \b(fed\ ?funds|breakeven)\b | \b(swap|interest|policy|repo|deposit|mortgage)\ rates?\b
    | ^((us|ust|de|gb|uk|jp|fr|it|es|ca|au|ch|cn|bund|gilt|jgb|treasury|swap)\ ?)?{_TENOR}$
    | ^(dgs|dtb|dfii|usgg|gdbr|gukg|sveny)\d | ^t\d+y(\d+[ym]|ie|ff)$ | ^\^(tnx|tyx|fvx|irx)$
    | ^[a-z]{{2}}\d+[ym]t=rr$
    """,
    re.IGNORECASE | re.VERBOSE,
)
_MATURITY = re.compile(
    rf"(?<![\d.])(?P<count>{_COUNT})([ -]?(?P<unit>{_PERIOD})\b|$)",
    re.IGNORECASE,
)
_NAME_OF_A_SPREAD = re.compile(r"\bspreads?\b|\S (oas|cds|bps)\b|\b(oas|cds) \d", re.IGNORECASE)
_NAME_OF_A_FUND = re.compile(
    r"\b(etf|fund|trust|inc|plc|ltd|shares|nav|price|futures?|return)\b", re.IGNORECASE
)
_NAME_OF_A_VOLATILITY = re.compile(
    r"""
    \b(iv|i?vol|volatility|implied|v?vix(9d|\dm|\dy)?|vx[dno]|rvx|ovx|gvz|evz)(\d*|cls)\b
    | \b(vx(apl|azn|gog|gs|ibm|eem|efa|tlt)(cls)?|vstoxx|v2t?x|vdax|vhsi|vkospi|indiavix)\b
    """,
    re.IGNORECASE | re.VERBOSE,
)
_HIGHEST_YIELD = 30  # in per cent
_LEAST_DAYS, _LEAST_RANGE, _MOST_ELASTICITY = 250, 2.5, 0.42


def kind_by_name(name: str) -> str | None:
    """Return `YIELD` or `SPREAD` if a series has the name of one."""
    words = name.replace("_", " ")
    if _NAME_OF_A_FUND.search(words):
        return None
    if _NAME_OF_A_SPREAD.search(words):
        return SPREAD
    return YIELD if _NAME_OF_A_YIELD.search(words) else None


def names_a_volatility(name: str) -> bool:
    """Whether a series has the name of a volatility, which is no part of a mean of the assets."""
    words = name.replace("_", " ")
    return bool(_NAME_OF_A_VOLATILITY.search(words)) and not _NAME_OF_A_FUND.search(words)


def curve_and_maturity(name: str) -> tuple[str, float] | None:
    """Split a name such as "US 10Y" or "DGS6MO" into the rest of it and the years to maturity."""
    found = _MATURITY.search(name.replace("_", " "))
    if found is None or not float(found["count"]):
        return None
    if not found["unit"] and kind_by_name(name) is None:  # a bare number may be any serial
        return None
    unit = (found["unit"] or "y")[0].lower()
    curve = found.string[: found.start()] + found.string[found.end() :]
    return curve.strip().casefold(), float(found["count"]) / {"y": 1, "m": 12, "w": 52}[unit]


def looks_like_a_yield(name: str, levels: Floats) -> bool:
    """Whether a series of finite levels, given as prices, is rather a yield or a spread."""
    if not len(levels):
        return False
    named = kind_by_name(name)
    if named == SPREAD:
        return True
    if levels.max() >= _HIGHEST_YIELD:
        return False
    return named == YIELD or _moves_like_a_yield(levels)


def _moves_like_a_yield(levels: Floats) -> bool:
    """A price's moves grow with its level. A yield moves a few basis points wherever it stands.

    That shows only once the level has ranged widely. Cheap bond funds can do the same, but their
    adjusted prices are not round numbers, as quoted yields are.
    """
    if len(levels) < _LEAST_DAYS:
        return False
    ticks = 1000 * levels[:: len(levels) // 100]
    if np.abs(ticks - np.rint(ticks)).max() > 0.01:
        return False
    moves, middles = np.abs(np.diff(levels)), np.abs(levels[1:] + levels[:-1]) / 2
    if not (0.005 < moves.mean() < 0.08 and moves.max() < 1.5):
        return False
    lower, upper = np.quantile(middles, [0.25, 0.75])
    low, high = middles <= lower, middles >= upper
    with np.errstate(divide="ignore", invalid="ignore"):
        level_ratio = middles[high].mean() / middles[low].mean()
        move_ratio = moves[high].mean() / moves[low].mean()
    return bool(level_ratio > _LEAST_RANGE and move_ratio < level_ratio**_MOST_ELASTICITY)
