"""Unicode is always read right, and any other encoding is named."""

import random

import pandas as pd
import pytest

import panelvar as pv
from panelvar._cli.main import main
from tests.files.support import as_dict, dated

NAMES = {
    "cp1252": ["Date", "Nestlé", "Münchener Rück", "Telefónica"],
    "cp1250": ["Data", "KGHM Polska Miedź", "Grupa Kęty", "Bank Śląski"],
    "cp1251": ["Дата", "Газпром", "Сбербанк"],
    "cp932": ["日付", "トヨタ自動車", "任天堂"],
    "gb18030": ["日期", "贵州茅台", "招商银行"],
    "cp949": ["날짜", "삼성전자", "현대차"],
    "big5hkscs": ["日期", "台積電", "聯發科"],
    "mac-roman": ["Date", "Société Générale", "Hermès"],
}


def wide(header):
    days = pd.bdate_range("2020", periods=500).strftime("%Y-%m-%d")
    return "\r\n".join([",".join(header), *(day + ",1.5" * (len(header) - 1) for day in days)])


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_unicode_needs_no_warning(encoding, file):
    path = file("Date,Nestlé €\r\n2024-01-30,1.5\r\n", encoding=encoding)
    assert as_dict(pv.read_prices(path)) == {"Nestlé €": dated(1.5)}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_any_name_in_unicode_is_read_right(encoding, file):
    rng = random.Random(0)
    letters = [*range(0xC0, 0x17F), *range(0x410, 0x450), *range(0x4E00, 0x4F00), 0x1F4C8]
    for start in ["", "BM", "MZ", "ID3", "RIFF", "GIF"] * 8:  # as other kinds of file begin
        name = start + "".join(map(chr, rng.choices(letters, k=rng.randint(1, 3))))
        path = file(f"{name},Date\n1.5,2024-01-30\n", encoding=encoding)
        assert pv.read_prices(path).asset.item() == name


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_byte_order_mark_outranks_the_option(encoding, file):
    path = file("Date,Nestlé\n2024-01-30,1.5\n", encoding=encoding)
    assert pv.read_prices(path, encoding="cp1251").asset.item() == "Nestlé"


@pytest.mark.parametrize("encoding", NAMES)
def test_a_code_page_is_named_unless_it_was_given(encoding, file):
    path = file(wide(NAMES[encoding]), encoding=encoding)
    with pytest.warns(pv.DataWarning, match=f"not Unicode.* read as {encoding}.*encoding="):
        guessed = pv.read_prices(path)
    assert guessed.asset.values.tolist() == NAMES[encoding][1:]
    assert guessed.identical(pv.read_prices(path, encoding=encoding))


@pytest.mark.parametrize("cell", ["1\xa0234,50", "1.234,50 €", "£1,234.50", "1’234.5"])
def test_signs_alone_are_taken_for_western(cell, file):
    with pytest.warns(pv.DataWarning, match="read as cp1252"):
        prices = pv.read_prices(file(f"Date;A\n2024-01-30;{cell}\n", encoding="cp1252"))
    assert prices.item() == 1234.5


@pytest.mark.parametrize("amount", ["100,50 €", "£100.50", "100,50\xa0€"])
@pytest.mark.parametrize("name", ["Nestlé", "Itaú", "Società", "Moët", "SOCIÉTÉ", "Ørsted"])
def test_one_accent_beside_a_currency_sign_is_western(name, amount, file):
    with pytest.warns(pv.DataWarning, match="read as cp1252"):
        book = pv.read_book(file(f"Name;Value\r\n{name};{amount}\r\n", encoding="cp1252"))
    assert (book.asset.item(), book.amount.item()) == (name, 100.5)


@pytest.mark.filterwarnings("ignore:.*not Unicode")
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_accent_may_come_after_megabytes(encoding, file):
    text = "date,ticker,close\n" + "2024-01-30,A,1.5\n" * 150_000 + "2024-01-30,Nestlé,2.5\n"
    assert pv.read_prices(file(text, encoding=encoding)).asset.values.tolist() == ["A", "Nestlé"]


def test_a_folder_gets_one_warning(file):
    text = "Datum;Eröffnung;Schluss\n30.1.2024;1;2,5"
    paths = [file(text, f"{name}.csv", "cp1252") for name in "ABCD"]
    with pytest.warns(pv.DataWarning, match=r"C\.csv and 1 more: the text") as caught:
        pv.read_prices(paths)
    assert len(caught) == 1


@pytest.mark.parametrize("reader", [pv.read_prices, pv.read_book, pv.read_announcements])
def test_the_guess_is_named_beside_a_refusal_too(reader, file):
    with pytest.warns(pv.DataWarning, match="read as cp1251"), pytest.raises(pv.InputError):
        reader(file("Газпром,Сбербанк\n", encoding="cp1251"))


def test_the_option_reaches_the_other_tables_that_are_not_unicode(file, capsys):
    prices = file("Date,Ž\n2024-01-30,1.5\n2024-01-31,1.6\n", encoding="cp852")
    facts = file("ticker,sector\nŽ,a\n", "facts.csv", "cp852")
    events = file("asset,date,dividend\nŽ,2024-01-31,0.1\n", "events.csv")
    flags = ["--metadata", str(facts), "--events", str(events), "--encoding", "cp852"]
    assert main(["check", str(prices), *flags]) == 0
    assert "dividends 1" in capsys.readouterr().out
