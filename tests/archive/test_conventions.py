import subprocess
import sys

import pytest
import xarray as xr

import panelvar as pv
from tests.archive.support import LEVELS, archived, assert_same_bits, some_prices

PRICES = some_prices(2, 60)
# The checker has its table of standard names with it, and needs no network.
CHECK = """
import sys
from compliance_checker.runner import CheckSuite, ComplianceChecker
CheckSuite.load_all_available_checkers()
passed, crashed = ComplianceChecker.run_checker(sys.argv[1:], ["cf:1.11"], 0, "normal")
sys.exit(not passed)
"""


@pytest.fixture(scope="module")
def book():
    returns = pv.log_returns(PRICES)
    amounts = dict.fromkeys(returns["asset"].values.tolist(), 100.0)
    return pv.portfolio_risk(returns, amounts, [pv.Historical(window=40)], LEVELS)


def test_every_kind_of_file_follows_the_cf_conventions(book, tmp_path):
    pytest.importorskip("compliance_checker", reason="compliance-checker is in the group `lint`")
    for name in ("risk.nc", "risk"):
        pv.update(archived(tmp_path / name, PRICES[:, :-1], market=None), PRICES)
    pv.save(book, tmp_path / "book.nc", compact=True)
    one_of_each = {file.name.partition("-")[0]: file for file in tmp_path.rglob("*.nc")}
    files = list(one_of_each.values())
    done = subprocess.run([sys.executable, "-c", CHECK, *files], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("All tests passed") == len(files) >= 5


def test_what_cf_needed_is_taken_back_on_opening(book, tmp_path):
    pv.save(book, tmp_path / "book.nc")
    plain = xr.load_dataset(tmp_path / "book.nc")
    assert (book["value_at_risk"].units, plain["value_at_risk"].units) == ("money", "1")
    assert_same_bits(pv.open_archive(tmp_path / "book.nc"), book)
    pv.save(plain, tmp_path / "again.nc")
    pv.verify(tmp_path / "again.nc")
    assert pv.open_archive(tmp_path / "again.nc")["value_at_risk"].units == "money"
