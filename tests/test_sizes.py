"""A size that would run without end, or exhaust memory, is refused before any work."""

from functools import partial
from itertools import count
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import panelvar as pv
from panelvar._cli.main import main
from tests.support import random_returns

RETURNS = random_returns(2, 300, 0)
BOOK = dict.fromkeys(RETURNS["asset"].to_numpy().tolist(), 1.0)
LEVELS = np.linspace(0.5, 0.99, 20_000)
forecast = partial(pv.forecast, RETURNS)
stress_test = partial(pv.stress_test, RETURNS, BOOK)


def models(number):
    return (pv.Historical(window=290, label=f"m{index}") for index in range(number))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: forecast("hs250", LEVELS), "levels may list at most 1,000"),
        (lambda: pv.portfolio_risk(RETURNS, BOOK, "hs250", LEVELS), "levels may list"),
        (lambda: pv.paper.hindsight_forecast(RETURNS, "jumping", LEVELS), "levels may list"),
        (lambda: forecast(models(10**9)), "models may list at most 1,000"),
        (lambda: pv.compare(forecast(models(101), 0.9)), "at most 100 models"),
        (lambda: forecast("hs250", horizon=count(1)), "horizon may list at most 64"),
        (lambda: forecast("hs250", max_gap=10**30), "max_gap may be at most"),
        (lambda: pv.Pooled(window=10**9), "window may be at most 100,000"),
        (lambda: pv.Jumping(max_rounds=2**63 - 1), "max_rounds may be at most"),
        (
            lambda: pv.forecast(random_returns(2001, 30, 0), "ewma", horizon=250, paths=10**5),
            "for 2,001 assets are more than the limit of 50,000,000,000 steps",
        ),
        (lambda: stress_test(lengths=range(1, 10**12)), "lengths may list at most 1,000"),
        (lambda: stress_test(dict.fromkeys(range(10_001), BOOK)), "scenarios may list"),
        (lambda: pv.simulate.market(assets=10**9), "assets may be at most 1,000,000"),
        (lambda: pv.simulate.merton(days=10**9), "days may be at most 10,000,000"),
        (lambda: pv.simulate.merton(assets=10**6, days=10**6), "limit of 100,000 chunks"),
        (lambda: pv.simulate.merton(jump_rate=1e30), "jump_rate × time_step"),
    ],
)
def test_a_size_past_its_limit_is_refused(call, message):
    with pytest.raises(pv.InputError, match=message):
        call()


def test_a_result_larger_than_memory_is_refused_with_a_chunk_size_that_fits(monkeypatch):
    returns = random_returns(40, 300, 0)
    size = pv.forecast(returns.chunk(), "hs250").nbytes
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=0.9 * size))
    with pytest.raises(pv.InputError, match=r"^the result would take .*\.chunk\(asset=2\)"):
        pv.forecast(returns, "hs250")
    with pytest.raises(pv.InputError, match=r"^each chunk .* --chunk-size 2$"):
        pv.forecast(returns.chunk(asset=10), "hs250")
    assert pv.forecast(returns.chunk(asset=2), "hs250").nbytes == size


@pytest.mark.parametrize("flag", ["--threads", "--workers", "--top"])
def test_a_count_past_its_limit_is_refused_by_the_command(flag, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["run", "prices.csv", "-o", "risk", flag, str(10**30 if flag == "--top" else 10**5)])
    assert f"{flag}: may be at most" in capsys.readouterr().err


def test_a_command_that_runs_out_of_memory_says_so(monkeypatch, capsys):
    monkeypatch.setattr(pv, "export", lambda *_, **__: np.empty(2**59))
    assert main(["export", "risk"]) == 1
    assert "error: out of memory" in capsys.readouterr().err
