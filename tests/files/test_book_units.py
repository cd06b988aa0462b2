"""Contracts, deltas, DV01s, par and thousands in files of holdings."""

import json

import numpy as np
import pandas as pd
import pytest

import panelvar as pv
from panelvar import read_book
from tests.files.test_books import amounts, lines
from tests.support import shared_file


def units(book):
    """Each row's exposure in units of its series."""
    return (
        book.quantity * book.multiplier.fillna(1) * book.delta.where(book.kind == "option", 1)
    ).values.tolist()


UNITS = {
    "a value implies a multiplier": (
        "Symbol,Put/Call,Contracts,Delta,Price,Value | A,Call,2,0.5,3,60 | B,Put,-1,-0.2,4,-4000",
        [10, 200],
    ),
    "a future's value implies one": ("Symbol,Contracts,Price,Value | ES,2,5000,500000", [100]),
    "shares beside contracts": (
        "Symbol,Expiry,Contracts,Multiplier | A,,300, | ES,2025-03-21,2,50",
        [300, 100],
    ),
    "lots of shares": ("Symbol,Type,Lots,Lot Size | A,Stock,3,500", [1500]),
    "a stock's delta is its shares": ("Symbol,Type,Quantity,Delta | A,Stock,100,100", [100]),
    "or its value": ("Symbol,Type,Quantity,Price,Delta | A,Equity,100,50,5000", [100]),
    "or its sign": ("Symbol,Type,Quantity,Delta | A,Stock,-70,-1 | B,ETF,-30,-30", [-70, -30]),
    "a future's delta is its size": (
        "Symbol,Type,Qty,Mult,Delta | ES,Future,2,50,100 | NQ,Future,3,20,3 | CL,Future,1,1000,0",
        [100, 60, 1000],
    ),
    "shares show that deltas are the position's": (
        "Symbol,Type,Qty,Mult,Delta | A,Stock,300,,300 | A,Call,10,100,500 | A,Put,-2,100,0.8",
        [300, 500, 0.8],
    ),
    "so do untyped ones": (
        "Symbol,Put/Call,Qty,Mult,Delta | A,,100,,100 | A,C,10,100,500",
        [100, 500],
    ),
    "and so does the header": (
        "Symbol,Right,Qty,Mult,Position Delta | A,P,10,100,-400 | A,C,-1,100,-30",
        [-400, -30],
    ),
    "a sold option's own sign": (
        "Symbol,Type,Side,Qty,Mult,Delta | A,Put,Sell,10,100,0.4 | A,Call,Sell,1,100,-0.3",
        [400, -30],
    ),
    "sold by its type": (
        "Symbol,Type,Qty,Mult,Delta | A,Short Put,10,100,-0.4 | A,Written Call,1,100,0.3",
        [400, -30],
    ),
    "or its heading": (
        "Symbol,Qty,Mult,Delta | Stocks | A,5,, | Call options written | B,1,100,0.3",
        [5, -30],
    ),
    "a type of one letter": ("Symbol,Type,Qty,Mult,Delta | A,P,-10,100,0.4", [400]),
    "other types of shares": ("Symbol,Type,Qty,Delta | A,Common,30,30 | B,ADR,7,7", [30, 7]),
    "no futures": ("Symbol,Name,Qty | FUTR,Future plc,5 | B,Managed Futures ETF,7", [5, 7]),
    "by its symbol": (
        "Symbol,Underlying,Qty,Mult,Delta | A 250321P00045000,A,-10,100,0.4",
        [400],
    ),
    "by its description": ("Symbol,Description,Qty,Mult,Delta | A,A MAR 45 PUT,-10,100,0.4", [400]),
    "an option of the class equity": ("Symbol,Class,Qty,Mult,Delta | A,Equity,2,100,-1", [-200]),
    "fillers": (
        "Symbol,Name,Qty,Expiry,Delta | A,Covered Call ETF,5,1900-01-01,1 | B,b,7,00/00/0000,1",
        [5, 7],
    ),
    "vega": ("asset,quantity,delta | A,10,0.5 | VIX,10,1250", [5, 12500]),
}


@pytest.mark.parametrize(("text", "expected"), UNITS.values(), ids=UNITS)
def test_a_row_gives_its_exposure(file, text, expected):
    assert units(read_book(file(lines(text)))) == pytest.approx(expected)


SETTLED = {
    "options": ("Symbol,Put/Call,Strike,Expiry,Contracts,Delta | A,Call,50,2025-03-21,10,0.5",
                "--positions-multiplier", {"multiplier": 100}, [500]),
    "futures": ("Symbol,Contracts,Expiry | ES,2,2025-03-21 | CL,-1,2025-02-20",
                "multiplier", {"multiplier": {"ES": 50, "CL": 1000}}, [100, -1000]),
    "an expiry alone": ("Symbol,Qty,Expiry | ES,2,Mar25", "multiplier", {"multiplier": 50}, [100]),
    "a month": ("Symbol,Qty,Contract Month | ES,2,Mar25", "multiplier", {"multiplier": 50}, [100]),
    "Exp": ("Symbol,Qty,Exp | ES,2,2025-03-21", "multiplier", {"multiplier": 50}, [100]),
    "a symbol": ("Symbol,Qty | /ESH25,2 | A,3", "multiplier", {"multiplier": 50}, [100, 3]),
    "a name": ("Symbol,Name,Qty | ES,E-mini Fut Mar 25,2", "multiplier", {"multiplier": 50}, [100]),
    "a bare symbol": ("Symbol,Qty | ESH5,2 | COK5 Comdty,1 | ABEV3,3 | SIX2,4", "multiplier",
                      {"multiplier": 50}, [100, 50, 3, 4]),
    "a maturity": ("Symbol,Qty,Price,Maturity | ES,2,5000,2025-03-21", "multiplier",
                   {"multiplier": 50}, [100]),
    "a value beside pence": ("Symbol,Lots,Price,Value,Ccy | A,2,2500,50000,GBP", "multiplier",
                             {"multiplier": 1000}, [2000]),
    "a converted value": ("Symbol,Contracts,Price,Value USD,Ccy | A,2,10,2500,EUR", "multiplier",
                          {"multiplier": 100}, [200]),
    "contracts alone": ("Symbol,Contracts | ES,2", "multiplier", {"multiplier": 50}, [100]),
    "a gain for a value": ("Symbol,Contracts,Expiry,Value | ES,2,2025-03-21,1312.5",
                           "multiplier", {"multiplier": 50}, [100]),
    "lots": ("股票代號,張數 | 2330,3", "multiplier", {"multiplier": 1000}, [3000]),
    "the position's delta": ("Symbol,Type,Qty,Mult,Delta | A,Call,10,100,500",
                             "--positions-greeks", {"greeks": "position"}, [500]),
    "of a symbol": ("Symbol,Underlying,Qty,Mult,Delta | A250321C00045000,A,10,100,500",
                    "too large", {"greeks": "position"}, [500]),
    "per cent": ("Symbol,Type,Qty,Mult,Delta | A,Stock,100,,100 | A,Call,10,100,45",
                 "too large", {"greeks": "contract"}, [100, 450]),
    "beside a gamma": ("asset,qty,mult,delta,gamma | A,10,100,500,20",
                       "too large", {"greeks": "position"}, [500]),
    "shares or a vega": ("asset,qty,delta | A,30,30", "too large", {"greeks": "position"}, [30]),
    "a vega after all": ("asset,qty,delta | A,30,30", "too large", {"greeks": "unit"}, [900]),
    "two conventions": ("Symbol,Type,Qty,Mult,Delta | A,Stock,30,,30 | A,Call,1,100,0.5",
                        "may not be for the options", {"greeks": "unit"}, [30, 50]),
}  # fmt: skip


@pytest.mark.parametrize(("text", "refusal", "options", "expected"), SETTLED.values(), ids=SETTLED)
def test_an_unclear_contract_is_refused_until_settled(file, text, refusal, options, expected):
    path = file(lines(text))
    with pytest.raises(pv.InputError, match=refusal):
        read_book(path)
    assert units(read_book(path, **options)) == pytest.approx(expected)


def test_a_gamma_follows_its_delta_and_a_row_says_call_or_put(file):
    text = "Symbol,P/C,Qty,Mult,Delta,Gamma | A,,30,,30, | A,P,-2,100,80,-6 | A,c,1,100,50,2"
    book = read_book(file(lines(text)))
    assert book.put_call.values.tolist() == ["", "put", "call"]
    np.testing.assert_allclose([book.delta[1:], book.gamma[1:]], [[-0.4, 0.5], [0.03, 0.02]])
    book = read_book(file(lines("Symbol,Type,Qty,Mult,Delta,Gamma | A,Put,-2,100,0.4,-0.03")))
    assert (book.delta.item(), book.gamma.item()) == (-0.4, 0.03)


DV01S = {
    "a bond's value": ("asset,Market Value,PV01 | 10Y,1000000,-850 | 2Y,-500000,90", [850, -90]),
    "its side": ("asset,Side,PV01 | 10Y,Long,-850", [850]),
    "its par": ("asset,Type,Par Value,BPV | 10Y,Bond,1000000,-850", [850]),
    "untyped par": ("asset,Face Value,PV01 | 10Y,1000000,-850", [850]),
    "futures": (
        "asset,Type,Qty,Value,DV01 | 10Y,Future,-9,2e5,650 | 2Y,Future,5,-1e5,90",
        [-650, 90],
    ),
    "long protection": ("asset,Side,CS01 | IG,Long Protection,4500", [-4500]),
    "no signs": ("asset,Side,PVBP | 10Y,Long,850 | 2Y,Short,90", [850, -90]),
    "a typed bond's DV01": ("asset,Type,Value,DV01 | 10Y,Bond,1000000,-850", [850]),
    "protection": (
        "asset,Side,CS01 | IG,Buy Protection,4500 | HY,Sell Protection,-20",
        [-4500, 20],
    ),
    "a bought CDS": ("asset,Type,Side,Notional,CS01 | IG,CDS,Buy,10000000,4500", [-4500]),
    "in its name": ("asset,Description,CS01 | IG,Bought protection 5y,4500", [-4500]),
    "swaps": ("asset,Pay/Receive,Value,PV01 | 5Y,Pay,-9000,400 | 2Y,Receive,-70,90", [-400, 90]),
    "a swap follows the bonds": (
        "asset,Type,Value,PV01 | 10Y,Bond,1000000,-850 | 5Y,Swap,12000,400",
        [850, -400],
    ),
    "DV01 as written": ("asset,DV01 | 10Y,850 | 2Y,-90", [850, -90]),
    "beside unsigned values": ("asset,amount,DV01 | 10Y,1e6,850 | 2Y,1e6,-190", [850, -190]),
    "beside a swap's value": ("asset,Value,DV01 | 5Y,12000,-850", [-850]),
    "with the shorts marked": ("asset,Side,DV01 | 10Y,,850 | 2Y,Short,90", [850, -90]),
}


@pytest.mark.parametrize(("text", "expected"), DV01S.values(), ids=DV01S)
def test_a_dv01_takes_the_sign_of_its_position(file, text, expected):
    assert read_book(file(lines(text))).dv01.values.tolist() == expected


@pytest.mark.parametrize(
    "text",
    [
        "asset,PV01 | 10Y,-850",
        "asset,Side,CS01 | IG,Buy,850",
        "asset,Type,Side,Value,PV01 | 5Y,Swap,Long,900000,-850",
        "asset,Value,PV01 | 5Y,12000,-850",
        "asset,Value,DV01 | 10Y,1000000,-850",
        "asset,Side,PV01 | 10Y,Long,-850 | 2Y,Long,90",
    ],
)
def test_a_sign_that_nothing_shows_is_asked_for(file, text):
    path, header = file(lines(text)), text.split(" | ")[0].split(",")[-1]
    with pytest.raises(pv.InputError, match=f"{header}=dv01.*{header}=gain_per_bp"):
        read_book(path)
    written = pd.read_csv(path)[header].to_numpy()
    for role, sign in (("dv01", 1), ("gain_per_bp", -1)):
        np.testing.assert_array_equal(read_book(path, columns={header: role}).dv01, sign * written)


MONEY = {
    "par": ("CUSIP,Par Value,Price | B,1000000,98", {"B": 980_000}),
    "a price with its sign": ("CUSIP,Face Amount,Price | B,1000000,98%", {"B": 980_000}),
    "shares under par": (
        "Symbol,Asset Class,Shares/Par,Price | A,Equity,2000,50 | B,Corporate Bond,40000,97.5",
        {"A": 100_000, "B": 39_000},
    ),
    "a bond's notional": ("CUSIP,Type,Notional,Clean Price | B,Bond,5000,80", {"B": 4000}),
    "cash by its sector": (
        "Symbol,Sector,Qty,Price | A,IT,2,5 | CASH,Cash,7,",
        {"A": 10, "CASH": 7},
    ),
    "lots with a time": ("Symbol,Value | A,3 | Bought 03/15/2021 10:31,1 | Various,2", {"A": 3}),
    "lots in a column": ("Symbol,Lot,Value | A,,3 | A,1,1 | A,2,2 | B,1,5", {"A": 3, "B": 5}),
    "lots by any name": (
        "Symbol,Value | A,6 | A - Lot 1,1 | 20 July 2022,2 | Long Term,3",
        {"A": 6},
    ),
    "no lots": (
        "Symbol,Value | A,5 | Various,7 | 20240315,1",
        {"A": 5, "Various": 7, "20240315": 1},
    ),
    "a trailer with a sum": ("Account,Symbol,Qty,Value | X,A,1,5 | TRL,1,5,", {"A": 5}),
    "no trailer": ("Class,Symbol,Qty,Value | X,A,1,5 | EOS,B,1,5", {"A": 5, "B": 5}),
    "a ledger above": (
        "BEGIN,Cash | Symbol,Activity,Amount | ,Deposit,9 | END,Cash | BEGIN,Positions | "
        "Symbol,Qty,Value | A,1,5 | END,Positions",
        {"A": 5},
    ),
    "a type under any header": ("Symbol,Group,Nominal,Price | B,Bond,40500,100", {"B": 40_500}),
    "or a level": ("Symbol,Level,Value | A,Position,3 | A,Lot,1 | A,Lot,2", {"A": 3}),
    "lots above": ("Symbol,Acquired,Value | A,2021-03-15,1 | A,2022-07-20,2 | A,,3", {"A": 3}),
    "a price's basis": (
        "Symbol,Qty,Price,Price Basis | B,5000,98,% of par | A,10,2500,Pence | C,2,7,Per share",
        {"A": 250, "B": 4900, "C": 14},
    ),
    "a fund of bonds": ("Symbol,Type,Shares,Price | A,Fixed Income,1000,98", {"A": 98_000}),
    "by its ticker": ("Symbol,Class,Quantity,Price | AGG,Fixed Income,1000,98", {"AGG": 98_000}),
    "pence beside dollars": (
        "Symbol,Qty,Price (p),Ccy | A,10,2500,GBP | B,10,150,USD",
        {"A": 250, "B": 1500},
    ),
    "an odd lot of one": ("Symbol,Type,Quantity,Price | A,Bond,130,98", {"A": 12_740}),
    "a multiplier of a hundredth": ("Symbol,Par,Mult,Price | B,5000,0.01,98", {"B": 4900}),
    "pence": ("EPIC,Quantity,Price (p) | A,1000,2500", {"A": 25_000}),
    "a balance": (
        "Symbol,Type,Quantity,Price | A,Stock,10,5 | Cash,Cash,70, | SWEEP,Money Market,30,1",
        {"A": 50, "Cash": 70, "SWEEP": 30},
    ),
    "numbered lots": (
        "Symbol,Qty,Value | A,30,300 | Lot 1,10,100 | Lot 2,20,200 | B,1,5",
        {"A": 300, "B": 5},
    ),
    "lots with no name": (
        "Symbol,Acquired,Qty,Value | A,,30,300 | ,2021-03-15,10,100 | ,2022-07-20,20,200 | "
        "B,,1,5 | B,2020-01-06,1,5",
        {"A": 300, "B": 5},
    ),
    "lots by their dates": ("Symbol,Value | A,300 | 15-Mar-21,100 | 20-Jul-22,200", {"A": 300}),
    "lots alone": (
        "Symbol,Acquired,Qty,Value | A,2021-03-15,10,100 | A,2022-07-20,10,100",
        {"A": 200},
    ),
    "a trailer": ("Account,Symbol,Class,Qty,Value | X,A,STK,1,5 | TRAILER,1 | EOF", {"A": 5}),
    "a padded one": ("Account,Symbol,Class,Qty,Value | X,A,STK,1,5 | EOS,POST,1,,", {"A": 5}),
    "an exchange's code": ("Company,JSE Code,Value | Alder Ltd,ALD,5", {"ALD": 5}),
    "no other code": ("Company,Country Code,Value | Alder Ltd,ZA,5", {"Alder Ltd": 5}),
    "traditional Chinese": ("證券名稱,證券代號,庫存股數,現價 | 甲,9101,2000,3", {"9101": 6000}),
}


@pytest.mark.parametrize(("text", "expected"), MONEY.values(), ids=MONEY)
def test_a_row_gives_its_money(file, text, expected):
    held = pv.read_positions(file(lines(text))).isel(portfolio=0)
    assert held.to_series().to_dict() == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "Symbol,Type,Size,Price | B,Bond,40000,97.5",
        "Symbol,Nominal,Price | B,40000,97.5",
        "Symbol,Type,Units,Price | B,Municipal,40000,97.5",
        "Symbol,Name,Qty,Price | B,US TREASURY 4.25% 11/15/2034,40000,97.5",
        "Symbol,Name,Qty,Price | B,B 3 7/8 05/04/43,40000,97.5",
        "Symbol,Product,Qty,Price | B,Bond,40000,97.5",
        "Symbol,Accrued Interest,Qty,Price | B,120,40000,97.5",
        "Symbol,YTM,Qty,Price | B,4.5,40000,97.5",
        "Symbol,Coupon,Qty,Price | B,4.5,40000,97.5",
    ],
)
def test_par_or_units_is_asked_for(file, text):
    path, header = file(lines(text)), text.split(" | ")[0].split(",")[-2]
    with pytest.raises(pv.InputError, match="par value, whose price is in per cent"):
        pv.read_positions(path)
    assert pv.read_positions(path, columns={header: "par"}).item() == pytest.approx(39_000)
    assert pv.read_positions(path, columns={header: "quantity"}).item() == 3_900_000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Symbol,Type,Qty,Mult,Delta | A,Call,1,100,-0.5", "impossible for a bought option"),
        ("asset,qty,delta,gamma | A,-1,0.4,-0.02", "a call or a put"),
        ("Symbol,Type,Qty,Mult,Delta | A,Put,-1,100,0.4 | A,Option,-1,100,0.3", "a call or a put"),
        ("Symbol,Type,Qty,Mult,Position Delta,Gamma | A,Call,1,100,50,2", "'Gamma' may not be"),
        ("Symbol,Instrument Type Name,Qty,Price,Value | A,Equity,4,20,0", "'Value' is 0.00, but"),
        ("Symbol,Type,Qty,Price | B,Bond,1234567,12", "may be a bond's par value"),
        ("asset,Par,DV01 | 10Y,1000000,0.085", "impossible for a bond"),
        ("asset,Type,Value,DV01 | 10Y,Bond,1000000,85000", "impossible for a bond"),
        ("Symbol,Qty,Net Delta | A,1,50", "Net Delta=delta"),
        (
            "trade_dt,ticker,value | 2024-03-25,A,5 | 2024-03-26,A,6 | 2024-03-27,A,7 | "
            "2024-03-27,B,3",
            "several dates under 'trade_dt'",
        ),
        ("busday,ticker,value | 20240325,A,5 | 20240326,A,6", "several dates under 'busday'"),
        (
            "Settle Date,ticker,value | 2024-03-25,A,5 | 2024-03-25,B,4 | 2024-03-26,A,6 | "
            "2024-03-26,B,3",
            "several dates under 'Settle Date'",
        ),
        ("Symbol,Qty,Price,Value | A,4,20,0", "'Value' is 0, though"),
        ("Symbol,Qty,Value | A,30,300 | 03/15/2021,10,100", "lots do not add up"),
        (
            "trade day,ticker,value | 2024-03-25,A,5 | 2024-03-25,B,4 | 2024-03-26,A,6 | "
            "2024-03-26,C,3 | 2024-03-27,C,3 | 2024-03-27,D,1",
            "several dates under 'trade day'",
        ),
        (
            "traded,ticker,qty,value | 2024-03-25,A,1,50 | 2024-03-26,B,1,4 | 2024-03-27,A,1,52",
            "several dates under 'traded'",
        ),
        (
            "date,cusip,value,sshPrnamt | 2022-12-31,A,5,100 | 2023-03-31,B,4000,200 | "
            "2023-03-31,C,4000,200",
            "line 2: .* in thousands",
        ),
    ],
)
def test_what_is_impossible_for_a_row_is_refused(file, text, message):
    with pytest.raises(pv.InputError, match=message):
        read_book(file(lines(text)))


class TestThousandsOnSomeDates:
    SHARES = np.array([[100, 200, 50], [120, 200, 50], [120, 150, 70]])
    VALUES = SHARES * np.array([[50, 20, 300], [60, 15, 310], [55, 18, 290.0]])

    def book(self, file, header="Value", columns=("Shares",)):
        dates = np.repeat(["2022-09-30", "2022-12-31", "2023-03-31"], 3)
        table = pd.DataFrame({"Date": dates, "Ticker": list("ABC") * 3})
        table[header] = (self.VALUES / [[1000], [1000], [1]]).ravel()
        for name in columns:
            table[name] = (self.VALUES / self.SHARES if name == "Price" else self.SHARES).ravel()
        return file(table.to_csv(index=False))

    @pytest.mark.parametrize("columns", [["Shares"], ["sshPrnamt"], ["Shares", "Price"]])
    @pytest.mark.parametrize(
        ("header", "scale"), [("Value", None), ("Value", 1000), ("Value (x$1000)", None)]
    )
    def test_the_shares_show_which(self, file, columns, header, scale):
        held = pv.read_positions(self.book(file, header, columns), scale=scale)
        np.testing.assert_allclose(held.squeeze(), self.VALUES)
        assert "in thousands on 2 of the dates, from 2022-09-30 to 2022-12-31" in held.notes

    def test_without_shares_it_is_asked(self, file):
        path = self.book(file, columns=())
        with pytest.raises(pv.InputError, match=r"line 2: .* a thousandth .* --positions-scale"):
            read_book(path)
        np.testing.assert_allclose(pv.read_positions(path, scale=1000).squeeze(), self.VALUES)
        assert read_book(path, scale=1).amount[0] == 5

    def test_a_reverse_split_or_a_large_purchase_is_no_such_step(self, file):
        text = "date,asset,shares,value | 2022-09-30,A,1000,50 | 2022-12-31,A,{},{}"
        for shares, value in ((1, 50), (1_000_000, 50_000)):
            assert amounts(read_book(file(lines(text.format(shares, value))))) == {"A": 50 + value}


def test_the_further_sample_books_give_what_is_expected():
    folder = shared_file("data/more_cases")
    cases = json.loads((folder / "expected.json").read_text())
    refused = {"holdings_by_trade_day.csv", "stock_with_zero_value.csv"}
    for name, case in cases.items():
        if name in refused:
            with pytest.raises(pv.InputError, match="|".join(case["or_refusal_names"])):
                pv.read_positions(folder / name)
        elif case["reader"] == "read_positions":
            held = pv.read_positions(folder / name).squeeze().to_series()
            held = held.drop(case.get("may_also_hold", []), errors="ignore")
            assert held.to_dict() == pytest.approx(case["values"]), name
        elif case["reader"] == "read_book":
            book = read_book(folder / name).swap_dims(row="asset")
            for variable, cells in case["values"].items():
                assert book[variable].sel(asset=list(cells)).values.tolist() == [*cells.values()]
    by_day = pv.read_positions(folder / "holdings_by_trade_day.csv", date_column="tradeday")
    assert by_day[-1, 0].to_series().to_dict() == cases["holdings_by_trade_day.csv"]["values"]
