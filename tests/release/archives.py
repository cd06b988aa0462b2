"""Small archives with all that a release could put in one, and what it read back from them.

At a release, `python -m tests.release.archives` adds them to `kept/`. Never rewrite one.
"""

import json
import shutil
import warnings

import numpy as np
import pandas as pd

import panelvar as pv
from tests.release.surface import KEPT, seeded_returns

DAYS = 46  # the archives end two days before
MODEL, LEVEL = pv.Historical(window=10), 0.8
NAMES = ["forecast.nc", "forecast", "book.nc", "book"]


def _levels(rows, names, start):
    """Sums of binary fractions, so that they are the same on every machine."""
    steps = seeded_returns()[rows, :DAYS].T.to_pandas().set_axis(names, axis=1)
    return start * (1 + steps.cumsum())


QUOTED = _levels([0, 3, 4, 5], ["NA", "0005", "Nestlé", "UNHELD"], 64)
DATES = QUOTED.index
# The first split is known to the run, the second comes with a night, and the last lies ahead.
EVENTS = pd.DataFrame({"asset": "NA", "date": DATES[[20, 41, 44]], "split_ratio": 2})
for _date in EVENTS["date"]:
    QUOTED.loc[_date:, "NA"] /= 2
RATES = _levels([6], ["CHF"], 1)
POSITIONS = pd.DataFrame(
    {
        "portfolio": "Fund",
        "desk": ["Long", "Long", "Short"],
        "asset": ["NA", "Nestlé", "0005"],
        "quantity": [100, 50, -80],
        "currency": ["USD", "CHF", "USD"],
    }
)
BOOKS = [
    POSITIONS.assign(date=DATES[0]),
    POSITIONS.assign(date=DATES[41], quantity=[300, 70, -20]),
]


def full_run(name, days):
    """What the archive holds once it has been updated to so many days."""
    quoted, events = QUOTED[:days], EVENTS[EVENTS["date"] <= DATES[days - 1]]
    returns = pv.log_returns(pv.adjust_prices(quoted, events))
    if name.startswith("forecast"):
        return pv.forecast(returns, MODEL, LEVEL)
    return pv.portfolio_risk(
        returns,
        pd.concat(book for book in BOOKS if book["date"][0] <= DATES[days - 1]),
        MODEL,
        LEVEL,
        prices=quoted,
        events=events,
        hierarchy="desk",
        base_currency="USD",
        exchange_rates=RATES[:days],
        rates_quote="base_per_unit",
    )


def add_night(path, days, quoted=QUOTED, **news):
    if path.name.startswith("book"):
        news["exchange_rates"] = RATES[:days]
    return pv.update(path, quoted[days - 4 : days], **news)


def write(path):
    """A run of 40 days, a night of two, a bad night that is rolled back, and its correction."""
    pv.save(full_run(path.name, 40), path, events=EVENTS[:1] if "forecast" in path.name else None)
    trades = {"positions": BOOKS[1]} if path.name.startswith("book") else {}
    add_night(path, 42, events=EVENTS[1:], **trades)
    wrong = QUOTED.copy()
    wrong.loc[DATES[43], "0005"] *= 0.9375
    add_night(path, 44, wrong)
    pv.rollback(path)
    add_night(path, 44)


def contents(path):
    """All that a user can read from an archive, in JSON's types."""
    tables = {"history": pv.history(path)}
    for days, edition in [(40, 1), (42, 1), (44, 1), (44, 2)]:
        asked = {"published": DATES[days - 1], "edition": edition}
        tables[f"edition {edition} after {days} days"] = pv.export(path, **asked)
    found = {name: _plain(values) for name, values in pv.open_archive(path).variables.items()}
    for title, table in tables.items():
        found[title] = {column: _plain(table[column]) for column in table}
    return found


def _plain(values):
    array = np.asarray(values)
    if array.dtype.kind == "M":
        array = array.astype("datetime64[s]")
    return " ".join(map(str, array.ravel().tolist()))


if __name__ == "__main__":
    warnings.simplefilter("ignore", pv.DataWarning)
    folder = KEPT / pv.__version__
    folder.mkdir()
    for name in NAMES:
        write(folder / name)
        shutil.rmtree(folder / name / "retired", ignore_errors=True)
    record = {name: contents(folder / name) for name in NAMES}
    (folder / "contents.json").write_text(json.dumps(record, indent=1) + "\n")
