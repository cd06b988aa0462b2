"""The readers' options, as keywords, in docstrings and as flags."""

import pydoc
import re

import numpy as np
import pytest

import panelvar as pv
from panelvar._cli.main import main

DIALECT = "separator decimal encoding date_order timezone sheet skip_rows missing"
COLUMNS = "layout date_column asset_column value_column"
OF_PRICES = f"{DIALECT} {COLUMNS} metadata absolute table_number keep_where drop_unreadable"
OF_BOOKS = f"{DIALECT} {COLUMNS} columns skip_where not_totals scale"
READERS = {
    "read_prices": ({}, OF_PRICES),
    "read_bars": ({}, OF_PRICES),
    "read_returns": ({"kind": "log"}, OF_PRICES),
    "read_book": ({}, OF_BOOKS),
    "read_positions": ({}, OF_BOOKS),
    "read_announcements": ({}, DIALECT),
    "read_forecasts": ({"unit": "EUR"}, DIALECT),
}


@pytest.mark.parametrize("reader", READERS)
def test_help_explains_each_option(reader):
    shown = pydoc.render_doc(getattr(pv, reader))
    explained = re.findall(r"^ +(\w+): [A-Z]\w* \w+", shown, re.MULTILINE)
    assert set(READERS[reader][1].split()) <= set(explained)


@pytest.mark.parametrize("reader", READERS)
def test_an_unknown_keyword_is_a_type_error(reader):
    with pytest.raises(TypeError, match=r"unexpected keyword argument 'sep'.*separator"):
        getattr(pv, reader)("absent.csv", sep=";", **READERS[reader][0])


def test_none_is_an_option_that_was_not_given(file):
    path = file("Date,AAA\n2024-01-30,1.5\n")
    assert pv.read_prices(path, **dict.fromkeys(OF_PRICES.split())).identical(pv.read_prices(path))


@pytest.mark.parametrize(
    ("absolute", "kinds"),
    [(np.True_, ["absolute", "absolute"]), (1, ["absolute", ""]), (iter("2"), ["", "absolute"])],
)
def test_absolute_is_a_switch_or_names(absolute, kinds, file):
    prices = pv.read_prices(file("Date,1,2\n2024-01-30,1.5,2.5\n"), absolute=absolute)
    assert prices.change_kind.values.tolist() == kinds


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--positions-skip", "asset=B=X"], "Read 1 rows"),
        (["--positions-skip", "asset"], "--positions-skip must be a column's header, =, and"),
        (["--positions-missing", "B=X"], "line 3: the asset is missing"),
        (["--positions-scale", "0"], "scale must be a positive number"),
        (["--keep-where", "EQ"], "--keep-where must be a column's header, =, and"),
    ],
)
def test_flags_reach_the_reader(flags, said, file, capsys):
    prices, book = file("Date,A\n2024-01-30,1.5\n"), file("asset,amount\nA,1\nB=X,2\n", "book.csv")
    main(["stress", str(prices), "--positions", str(book), *flags])
    assert said in capsys.readouterr().err


def test_the_decimal_sign_of_the_prices_settles_that_of_the_metadata(file):
    facts = file("ticker;shares\nA;1.250\n", "facts.csv")
    prices = pv.read_prices(file("Date;A\n2024-01-30;1,5\n"), metadata=facts, decimal=",")
    assert prices["shares"].item() == 1250
