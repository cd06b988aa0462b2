"""The hundredths of a currency that some markets quote in, as London does in pence."""

import numpy as np
from numpy.typing import NDArray

HUNDREDTH = 0.01

SUBUNITS = {"GBX": "GBP", "ZAC": "ZAR", "ILA": "ILS", "USX": "USD"}
"""The currency that each code is a hundredth of."""

SUBUNIT_SPELLINGS = {
    **dict.fromkeys(["GBX", "GBx", "GBp"], "GBX"),
    **dict.fromkeys(["ZAC", "ZAc", "ZAr", "ZAX"], "ZAC"),
    **dict.fromkeys(["ILA", "ILa", "ILs"], "ILA"),
    **dict.fromkeys(["USX", "USc", "USd"], "USX"),
}
"""Case matters: GBp is pence, and GBP is pounds."""

_SHARES_IN_SUBUNITS = ("GBP", "ZAR", "ILS")


def in_whole_units(codes: NDArray[np.str_]) -> NDArray[np.str_]:
    """Return the codes of currencies, with GBP for pence and so on."""
    for spelling, subunit in SUBUNIT_SPELLINGS.items():
        codes = np.where(codes == spelling, SUBUNITS[subunit], codes)
    return codes


def is_subunit(codes: NDArray[np.str_]) -> NDArray[np.bool_]:
    """Return which of the codes name a hundredth of a currency."""
    return np.isin(codes, list(SUBUNIT_SPELLINGS))


def may_be_in_subunits(codes: NDArray[np.str_]) -> NDArray[np.bool_]:
    """Return which currencies have their shares quoted in hundredths, whichever a label says."""
    return np.isin(codes, [*_SHARES_IN_SUBUNITS, *SUBUNIT_SPELLINGS])
