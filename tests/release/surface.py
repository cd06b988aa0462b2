"""Describe all that a user's program can rely on, as plain data.

At a release, `python -m tests.release.surface` adds its record to `kept/`. Never rewrite one.
"""

import argparse
import dataclasses
import inspect
import json
import tempfile
import typing
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import panelvar as pv
from panelvar._cli.flags import COMMANDS
from panelvar._cli.main import _parser
from tests.support import panel

KEPT = Path(__file__).with_name("kept")
DAILY = ("value_at_risk", "expected_shortfall", "pit", "sigma", "jump_probability")
OF_BOOKS = ("amount", "next_value_at_risk", "next_contribution", "stressed_expected_shortfall")
UNPACKED = "an option, whose default the signature does not show"
TOMORROW = ("next_value_at_risk", "next_expected_shortfall", "next_jump_probability")
SPLIT = pd.DataFrame({"asset": ["A0"], "date": "2002-01-02", "split_ratio": 1.01})
BOOK = pd.DataFrame(
    {
        "portfolio": "Fund",
        "desk": ["Long", "Long", "Short", "Short"],
        "asset": ["A0", "A2", "A3", "A4"],
        "amount": [9000, 4000, -5000, None],
        "quantity": [None, None, None, -30],
    }
)


@cache
def seeded_returns(assets=12, days=1400):
    """Heavy tails and calm spells, from arithmetic that is exact on every machine."""
    draws = np.random.RandomState(0).randint(-1000, 1001, (5, assets, days))
    size = 2 + np.abs((np.arange(days) + 40 * np.arange(assets)[:, None]) % 300 - 150) // 30
    values = draws[:4].sum(axis=0) * size * np.where(np.abs(draws[4]) > 975, 5, 1) / 2**19
    values[1] = np.rint(values[1] * 512) / 512  # ties
    values[2, :120] = values[2, 700::37] = np.nan
    return panel(values)


def public_names():
    modules = {name: getattr(pv, name) for name in ("paper", "plot", "simulate")}
    names = {name: getattr(pv, name) for name in pv.__all__ if name not in modules}
    for prefix, module in modules.items():
        names |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    return names


def signatures():
    """Each parameter's kind, default and, unless it is keyword-only, position."""
    found = {}
    for name, thing in public_names().items():
        if inspect.isclass(thing) and issubclass(thing, Exception):
            continue
        found[name] = {
            key: f"{'keyword' if p.kind == p.KEYWORD_ONLY else place} {p.kind.name} "
            + ("required" if p.default is p.empty else repr(p.default))
            for place, (key, p) in enumerate(inspect.signature(thing).parameters.items())
            if not key.startswith("_") and p.kind != p.VAR_KEYWORD
        } | dict.fromkeys(_unpacked_keywords(thing), UNPACKED)
    return found


def _unpacked_keywords(function):
    """The keys of the TypedDict in `**options: Unpack[...]`."""
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind == parameter.VAR_KEYWORD:
            for options in typing.get_args(parameter.annotation):
                yield from options.__annotations__


def classes():
    return {
        name: {
            "bases": {base.__name__: True for base in thing.__mro__},
            "members": {key: True for key in dir(thing) if not key.startswith("_")},
        }
        for name, thing in public_names().items()
        if inspect.isclass(thing)
    }


def flags():
    found = {}
    for command in COMMANDS:
        actions = _parser()._actions
        parser = next(a for a in actions if isinstance(a, argparse._SubParsersAction))
        found[command] = {
            flag: {
                "takes": action.nargs,
                "required": action.required,
                "default": _default(action),
                "choices": dict.fromkeys(action.choices or (), True),
            }
            for action in parser.choices[command]._actions
            for flag in action.option_strings or [action.dest]
        }
    return found


def _default(action):
    """The default models may be joined by others."""
    if action.dest == "models" and action.default:
        return dict.fromkeys(action.default.split(","), True)
    return action.default


def results():
    returns = seeded_returns()[:, :600].assign_coords(sector=("asset", list("ab" * 6)))
    prices = 100 * np.exp(returns.cumsum("time"))
    market = pv.market_activity(returns)
    risk = pv.forecast(returns, ["hs250", "adaptive"], market=market)
    tests, jumps = pv.backtest(risk), pv.detect_jumps(returns)
    found = {
        "log_returns": pv.log_returns(prices),
        "market_activity": market,
        "forecast": risk,
        "forecast over ten days": pv.forecast(returns[:2], ["hs250", "adaptive"], horizon=10),
        "portfolio_risk": pv.portfolio_risk(returns, {"A0": 100, "A1": -50}, ["hs250"]),
        "backtest": tests,
        "summarize": pv.summarize(tests),
        "compare": pv.compare(risk),
        "pit_deviation": pv.pit_deviation(risk),
        "breaches": pv.breaches(risk),
        "detect_jumps": jumps,
        "fit_garch": pv.fit_garch(returns[:2]),
        "integrated_variance": pv.integrated_variance(returns),
        "check_prices": pv.check_prices(prices),
        "paper.hindsight_forecast": pv.paper.hindsight_forecast(returns[:2], "jumping"),
        "simulate.market": pv.simulate.market(assets=2, days=50),
        "simulate.merton": pv.simulate.merton(assets=2, days=50),
    }
    found |= _results_of_books(returns, prices) | {
        "changes": pv.changes(prices, absolute=["A0"]),
        "adjust_prices": pv.adjust_prices(prices, SPLIT),
        "explain": pv.explain(risk),
        "jump_events": pv.jump_events(jumps),
        "cojumps": pv.cojumps(jumps),
    }
    verdict = pv.verdict(risk)
    found |= {f"verdict.{f.name}": getattr(verdict, f.name) for f in dataclasses.fields(verdict)}
    with tempfile.TemporaryDirectory() as folder:
        pv.save(pv.forecast(returns[:, :-1], "hs250"), folder)
        done = pv.update(folder, returns=returns)
        found |= {
            "open_archive": pv.open_archive(folder).compute(),
            "export": pv.export(folder),
            "export of a day": pv.export(folder, date=str(returns.time.values[-1])[:10]),
            "history": pv.history(folder),
            "rollback": pv.rollback(folder),
        }
    found |= {f"update.{f.name}": getattr(done, f.name) for f in dataclasses.fields(done)}
    return {name: _layout(result) for name, result in found.items()}


def _results_of_books(returns, prices):
    given = {"prices": prices, "hierarchy": "desk"}
    risk = pv.portfolio_risk(returns, BOOK, "hs250", 0.99, benchmark="A5", **given)
    limits = pd.DataFrame({"node": ["total"], "measure": "VaR", "limit": 1000})
    with tempfile.TemporaryDirectory() as folder:
        BOOK.to_csv(path := f"{folder}/book.csv", index=False)
        found = {"read_book": pv.read_book(path)}
        BOOK[["portfolio", "asset", "amount"]].dropna().to_csv(path, index=False)
        found["read_positions"] = pv.read_positions(path)
        pv.save(risk, path := f"{folder}/book.nc")
        found["export of a book"] = pv.export(path, contributions=True)
    return found | {
        "portfolio_risk of a tree": risk,
        "explain of a book": pv.explain(risk),
        "check_limits": pv.check_limits(risk, limits),
        "scenario_pnl": pv.scenario_pnl(returns, BOOK, "hs250", **given),
        "stress_test": pv.stress_test(returns, BOOK, **given),
        "stress_test of a shock": pv.stress_test(returns, BOOK, {"s": {"A0": -0.1}}, **given),
        "what_if": pv.what_if(returns, {"A0": 100, "A1": 50}, {"A3": -50}, "hs250"),
    }


def _layout(result):
    if isinstance(result, pd.DataFrame):
        return dict.fromkeys(result.columns, True)
    if not hasattr(result, "dims"):
        return {}
    data = result if hasattr(result, "data_vars") else result.to_dataset(name=result.name or "")
    layout = {"attributes": dict.fromkeys(data.attrs, True)}
    for name, variable in data.variables.items():
        meanings = variable.attrs.get("flag_meanings", "").split()
        layout[name] = {
            "dims": " ".join(variable.dims),
            "type": "text" if variable.dtype.kind in "UOT" else variable.dtype.kind,
            "units": variable.attrs.get("units"),
            "bits": dict(
                zip(meanings, map(int, variable.attrs.get("flag_masks", ())), strict=True)
            ),
        }
    return layout


def figures(case):
    """Of three assets: tomorrow's figures, every 200th day's, and the sum over all days."""
    model, _, option = case.partition("+")
    returns = seeded_returns()
    if option == "book":
        return _figures_of_book(returns, model)
    market = pv.market_activity(returns) if option == "market" else None
    risk = pv.forecast(returns[:3], model, market=market, short=option == "short")
    found = {name: risk[name].values.ravel() for name in TOMORROW}
    for name in (*DAILY, "jump"):
        found[name] = np.append(risk[name][..., 199::200], risk[name].sum("time"))
    return {name: values.astype(float).tolist() for name, values in found.items()}


def _figures_of_book(returns, model):
    given = {"prices": 100 * np.exp(returns.cumsum("time")), "hierarchy": "desk"}
    risk = pv.portfolio_risk(returns, BOOK, model, **given)
    found = {name: risk[name].values.ravel() for name in OF_BOOKS}
    for name in ("returns", "value_at_risk", "expected_shortfall"):
        found[name] = np.append(risk[name][..., 199::200], risk[name].sum("time"))
    scenarios = {"past": slice("2001-03-01", "2001-09-03"), "shock": {"A5": -0.2}}
    found["stress_test"] = pv.stress_test(returns, BOOK, scenarios, **given)["pnl"].values.ravel()
    return {name: values.tolist() for name, values in found.items()}


if __name__ == "__main__":
    from panelvar._models.registry import REGISTRY

    cases = [*REGISTRY, "hs250+short", "adaptive+short", "hs250+book", "pooled+book"]
    cases += [f"{name}+market" for name, model in REGISTRY.items() if model.uses_market]
    record = {part.__name__: part() for part in (signatures, classes, flags, results)}
    record["figures"] = {case: figures(case) for case in cases}
    lines = [
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for part, entries in record.items()
    ]
    KEPT.mkdir(exist_ok=True)
    with (KEPT / f"{pv.__version__}.json").open("x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
