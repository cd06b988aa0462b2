"""The one screen that `run`, `portfolio` and `update` print, and all that lies behind it.

It has the day against its VaR, the limits, tomorrow's risk, what changed, and what is doubtful. A
list that is too long is cut, and says so. `verbose` puts the tables of `terminal` in its place.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._backtest.assessment import Assessment
from panelvar._backtest.sample import hit_probability
from panelvar._backtest.verdict import Decision, verdict_of
from panelvar._errors import some_of
from panelvar._panel.outcomes import is_breach
from panelvar._panel.tree import has_hierarchy
from panelvar._portfolio.controls import Measured
from panelvar._portfolio.exceptions import pnl_against_var
from panelvar._portfolio.limits import WARNING, WITHIN, holds_nothing
from panelvar._presentation.units import LossUnit
from panelvar._report import book, formats, terminal
from panelvar._report.doubts import doubts_of, doubts_of_history
from panelvar._report.factors import leading_portfolio
from panelvar._report.focus import Focus, focus_on
from panelvar._report.formats import counted
from panelvar._report.stresses import without_runners_up
from panelvar._report.tables import Column, Format, RowValues
from panelvar._report.terminal import WIDTH, Lines, joined, wrapped

if TYPE_CHECKING:
    from panelvar._update.outcome import Update

_MOST_EXCEPTIONS, _MOST_LIMITS, _MOST_NODES, _MOST_CHANGES, _MOST_FINDINGS = 3, 5, 10, 3, 6
_THE_REST = "--verbose shows them."
_DECISIONS: dict[str, str] = {
    Decision.TRUST: "trust {}",
    Decision.DOUBT: "no model earns trust",
    Decision.TIE: "no model is clearly best",
    Decision.UNDECIDED: "undecided",
}


@dataclass(frozen=True, kw_only=True)
class Morning:
    """A result, with what was measured on it.

    Attributes:
        risk: Its variables without time are read often, and should be in memory.
        night: What the update did, if one made the result.
        archive: The name of its archive, for a night.
        restate: Whether it applied its restatements.
        findings: A sentence for each kind of the night's findings.
    """

    risk: xr.Dataset
    top: int
    verbose: bool
    controls: Measured = Measured()  # noqa: RUF009
    assessment: Assessment | None = None
    night: "Update | None" = None
    archive: str = ""
    restate: bool = False
    findings: Sequence[str] = ()

    @cached_property
    def focus(self) -> Focus:
        return focus_on(self.risk)

    @cached_property
    def pnl(self) -> pd.DataFrame:
        """A book's table `Update.pnl`."""
        if self.night is None or self.night.pnl is None:
            return pnl_against_var(self.risk)
        return self.night.pnl

    @cached_property
    def doubts(self) -> list[str]:
        doubts = [*self.findings, *self._lacking(), *doubts_of(self.focus, self.controls.stresses)]
        is_run = self.assessment is not None and not self.focus.is_book
        return doubts + doubts_of_history(self.focus) if is_run else doubts

    def text(self, warnings: Sequence[str] = ()) -> str:
        """Give the screen. `warnings` went to stderr, and may grow while the screen is made."""
        account = self._account()
        is_old_news = self.night is not None and not len(self.night.dates)
        day = self._day_of_book() if self.focus.is_book else self._day_of_assets()
        blocks = [
            [*account, *day] if is_old_news else day,
            self._limits(),
            *self._tomorrow(),
            [*self._changes(), *([] if is_old_news else account)],
        ]
        blocks.append(self._doubtful(len(warnings)))
        if self.verbose and self.night is not None:
            blocks.append(terminal.findings(self.night.findings).splitlines())
        return joined([*blocks, *self._record()])

    # The day

    def _day_of_book(self) -> Lines:
        """Give the riskiest whole book's day, then any exceptions, then the other books' days."""
        days = self._days
        names = self._roots["name"][self._roots["name"].isin(days["asset"])]
        lead = days[days["asset"].isin(names[:1])][-1:]
        others = days[days["exception"] | (days["depth"] == 0)].drop(lead.index, errors="ignore")
        others = others.sort_values(["exception", "depth", "pnl"], ascending=[False, True, True])
        # A node that is all of its parent tells nothing more.
        rows = pd.concat([lead, others]).drop_duplicates(["date", "pnl", "value_at_risk"])
        if rows.empty:
            return [
                f"{self._whole} has no P&L on {self.today}: nothing that it held has a new price."
            ]
        shown = len(rows) if self.verbose else _MOST_EXCEPTIONS
        lines = []
        for number, row in enumerate(rows[:shown].to_dict("records")):
            lines += self._outcome(row, leads=number == 0)
        if len(rest := rows[shown:].query("exception")):
            lines.append(
                _fitted(f"And {counted(len(rest), 'more exception')}: ", rest["asset"].unique())
            )
        elif not days["exception"].any() and days["value_at_risk"].notna().any():
            lines[0] += " No exception."
        return lines

    def _outcome(self, row: RowValues, *, leads: bool) -> Lines:
        date, name, money = (
            formats.date(row["date"]),
            row["asset"],
            self.focus.unit_of(row["asset"]),
        )
        made = f"{name} {'lost' if row['pnl'] < 0 else 'made'} {money.show(abs(row['pnl']))}"
        var = money.show(row["value_at_risk"])
        when = f"{date}, as revised" if row["revised"] else date
        behind = [f"{key} {formats.gain(money, pnl)}" for key, pnl in row["positions"].items()]
        if row["exception"] and not leads:
            first = f"Exception{'' if date == self.today else f' on {when}'}: {made} against {var}"
            return [_fitted(f"{first}; ", behind, counts=False) if behind else f"{first}."]
        published = "published " if row["published"] else ""
        against = f"against its {published}{self.focus.confidence} VaR of {var}"
        if row["exception"]:
            lines = [f"EXCEPTION on {when}: {made} {against}."]
        elif pd.isna(row["value_at_risk"]):
            lines = [f"On {when}, {made}, and had no VaR."]
        else:
            lines = [f"On {when}, {made} {against}."]
        if behind:
            lines.append(_fitted("  Lost most: ", behind, counts=False))
        if row["unpriced"]:
            lines.append(_fitted("  Not in that P&L, for want of a price: ", row["unpriced"]))
        return lines

    def _day_of_assets(self) -> Lines:
        focus = self.focus
        if focus.daily_horizon > 1:
            return []
        last = focus.daily[["returns", "value_at_risk"]].isel(time=-1)
        last = last.sel(model=focus.model).isel(level=self._level).compute()
        rows = pd.DataFrame({name: last[name].to_numpy() for name in last.data_vars}).dropna()
        if rows.empty:
            return []
        hits = rows[is_breach(rows["returns"], rows["value_at_risk"])]
        hits = hits.loc[(hits["returns"] / hits["value_at_risk"]).sort_values().index]
        expected = len(rows) * hit_probability(focus.level)
        lines = [
            f"On {self.today}, {len(hits):,} of {counted(len(rows), 'asset')} lost more than the "
            f"{focus.confidence} VaR, where chance gives {expected:,.1f}."
        ]
        names, units = last["asset"].to_numpy(), focus.units
        named = [
            f"{names[index]} {units[index].show(-gain)} against {units[index].show(var)}"
            for index, gain, var in hits.itertuples()
        ]
        if named:
            lines += (
                wrapped("  " + ", ".join(named), "  ") if self.verbose else [_fitted("  ", named)]
            )
        return lines

    # The limits

    def _limits(self) -> Lines:
        """Give those in breach, the new ones first, and then those that are near."""
        if (uses := self.controls.limits) is None:
            return []
        table = book.limit_table(uses)  # the most used first
        rows = table.rows.sort_values(
            ["newly_in_breach", "in_breach"], ascending=False, kind="stable"
        )
        title, urgent = f"Limits: {_tally(rows)}", rows[rows["status"] != WITHIN]
        if self.verbose:
            return replace(table, rows=rows, title=title).lines()
        if urgent.empty:
            most = rows.to_dict("records")[0]
            figure, share = book.limited_figure(most), formats.share(most["utilisation"])
            return wrapped(f"{title}. Most used: {most['node']}, {share} ({figure}).")
        shown = urgent[:_MOST_LIMITS].assign(quality="")  # the marks are among the doubts
        table = replace(table, rows=shown, title=title).without("previous_utilisation")
        lines, rest = table.lines(), urgent[_MOST_LIMITS:]
        return [*lines, f"Not shown: {_tally(rest)}; {_THE_REST}"] if len(rest) else lines

    # Tomorrow

    def _tomorrow(self) -> Iterator[Lines]:
        focus, (stresses, factors) = self.focus, (self.controls.stresses, self.controls.factors)
        if self.verbose:
            yield terminal.tomorrow(focus.whole, self.top, changes=self._has_changes).splitlines()
            yield self._against_benchmark()
            if stresses is not None:
                yield terminal.stresses(stresses, self.top).splitlines()
        elif focus.is_book:
            yield [
                *self._tree(),
                *wrapped(f"{self._whole}: {self._breakdown.size}."),
                *self._against_benchmark(),
                *self._worst(),
                *self._parts(),
            ]
        else:
            yield from terminal.riskiest(focus, self.top)
        if factors is not None and (self.verbose or self.night is None):  # they were asked for
            yield terminal.factors(factors, self.top).splitlines()

    def _tree(self) -> Lines:
        """Give the upper levels, and of the lowest that has room its riskiest nodes."""
        nodes = book.by_level(self.focus, self.focus.assets)
        kept = nodes[: max(self.top, _MOST_NODES)]
        if has_hierarchy(self.focus.daily):
            kept, further = kept.sort_index(), ["contribution_to_parent", "over:"]
        else:
            further = ["over:", "var_by:"]
        is_empty = holds_nothing(self.focus.risk).to_numpy()[kept.index]
        kept = kept.assign(note=np.where(is_empty, "holds nothing", ""))
        note = Column("note", "", Format.WORD, optional=True)
        table = book.tree_table(self.focus, kept).choose("node", *book.MEASURES, *further, note)
        lines = table.lines()
        if left := len(nodes) - len(kept):
            lines.append(f"And {left:,} more, lower in the tree or less risky; {_THE_REST}")
        return lines

    def _parts(self) -> Lines:
        """Give the largest parts of the whole book's ES."""
        breakdown = self._breakdown
        if not breakdown.portfolio["expected_shortfall"] > 0:
            return []
        if len(self._nodes) == 1:  # there is room for the table
            return ["", *breakdown.tables[0].lines()]
        lines = [_fitted("Parts of its ES: ", _shares(breakdown.positions["part"].dropna()))]
        if self.controls.factors is not None and self.night is not None:
            own = self.controls.factors.isel(asset=leading_portfolio(self.controls.factors))
            lines.append(_fitted("By factor: ", _shares(own["contribution"].to_series())))
        return lines

    def _against_benchmark(self) -> Lines:
        if not self.focus.is_book or "beta" not in self._roots:
            return []
        return [
            f"{own['name']} against the benchmark, over one day: "
            f"beta {formats.number(own['beta'], 2)}, "
            f"tracking error {own['unit'].show(own['tracking_error'])}, "
            f"relative VaR {own['unit'].show(own['relative_value_at_risk'])}."
            for own in (self._nodes if self.verbose else self._roots[:1]).to_dict("records")
        ]

    def _worst(self) -> Lines:
        if self.controls.stresses is None:
            return []
        pnl = without_runners_up(self.controls.stresses)["pnl"]
        gains = pnl.sel(asset=self._whole).to_series()
        named = [f"{k} {formats.gain(self._money, v)}" for k, v in gains.sort_values().items()]
        return [_fitted("Its P&L in stresses: ", named)]

    # What changed

    def _changes(self) -> Lines:
        if self.verbose or not self._has_changes:
            return []
        if not self.focus.is_book:
            table = terminal.changes_in(self.focus, min(self.top, _MOST_CHANGES))
            return table.lines() if table else []
        if (table := terminal.changes_in(self.focus, self._roots.index[:1].to_numpy())) is None:
            return []
        (own,) = table.rows.to_dict("records")
        if pd.isna(own["before"]) or not own["why"]:
            return []
        before, after = (self._money.show(own[when]) for when in ("before", "after"))
        for day in self._days[self._days["asset"] == self._whole].to_dict("records"):
            published = self._money.show(day["value_at_risk"])
            if day["published"] and formats.date(day["date"]) == self.today and published != before:
                before += f" (as revised; {published} was published)"
        return wrapped(
            f"The one-day VaR of {own['name']} went from {before} to {after}: {own['why']}."
        )

    def _account(self) -> Lines:
        """Say what the night added to the archive."""
        if (done := self.night) is None:
            return []
        account = [f"Nothing was added, and {self.archive} is unchanged."]
        if done.changed and not done.returns:
            account = [f"Updated {self.archive}, with no new returns."]
        elif done.changed:
            dates = some_of([formats.date(date) for date in done.dates], 3) or "none"
            account = [f"Added {done.returns:,} returns to {self.archive}. New dates: {dates}"]
        renamed = [f"{old} to {new}" for old, new in done.renamed.items()]
        lists = {"New listings": done.listed, "Renamed": renamed}
        account += [_fitted(f"{title}: ", names) for title, names in lists.items() if names]
        restated = [*done.restatements["asset"], *done.restated_inputs["asset"]]
        if restated and self.restate:
            what = counted(len(restated), "archived value")
            account.append(_fitted(f"Restated {what} of ", list(dict.fromkeys(restated))))
        if done.announcements:
            account.append(f"Announcements added or withdrawn: {done.announcements:,}")
        return account

    # What is doubtful

    def _lacking(self) -> Iterator[str]:
        if (done := self.night) is None:
            return
        if done.absent:
            advice = ". If one of these was renamed, roll back, and give its new_name in --events"
            yield f"not on the last date: {some_of(done.absent, 10)}{advice if done.listed else ''}"
        if done.forecast < done.expected and not self.focus.is_book:
            share = f"{done.forecast:,} of {done.expected:,} assets"
            yield f"only {share} have a forecast as of the last date"

    def _doubtful(self, warnings: int) -> Lines:
        on_stderr = f"see {counted(warnings, 'warning')} on stderr"
        if not self.doubts:
            return [f"Doubtful: {on_stderr}." if warnings else "Nothing is doubtful."]
        doubts = [*self.doubts, on_stderr] if warnings else list(self.doubts)
        if self.night is not None and len(self.findings) > _MOST_FINDINGS and not self.verbose:
            kinds = self.night.findings["finding"].value_counts().items()
            counts = ", ".join(f"{count:,} {kind}" for kind, count in kinds)
            cut = f"and more; the night's findings are {counts}; {_THE_REST}"
            doubts[_MOST_FINDINGS - 1 : len(self.findings)] = [cut]
        return ["Doubtful", *(line for doubt in doubts for line in wrapped(f"- {doubt}", "  "))]

    def _record(self) -> Iterator[Lines]:
        """Say how the models have done."""
        if self.assessment is None:
            return
        if self.verbose:
            if not self.focus.is_book:
                yield terminal.quality(self.risk).splitlines()
            yield terminal.backtests(self.assessment).splitlines()
        elif self.focus.is_book:
            yield wrapped(_brief_verdict(self.assessment, self.focus))
        else:
            yield wrapped(f"Conclusion: {verdict_of(self.assessment)}")

    @cached_property
    def _days(self) -> pd.DataFrame:
        """The rows of `pnl` by the leading model and level, with each node's `depth`."""
        focus, table = self.focus, self.pnl
        days = table[(table["model"] == focus.model) & (table["level"] == focus.level)]
        return days.assign(depth=days["asset"].map(self._nodes.set_index("name")["depth"]))

    @cached_property
    def _nodes(self) -> pd.DataFrame:
        return book.with_depths(self.focus, self.focus.assets)

    @cached_property
    def _roots(self) -> pd.DataFrame:
        """The whole books, the riskiest first."""
        return self._nodes.loc[self.focus.assets.index].query("depth == 0")

    @property
    def _whole(self) -> str:
        """The name of the book whose details are given."""
        return str(self._roots["name"].iloc[0])

    @cached_property
    def _breakdown(self) -> book.Breakdown:
        return next(book.breakdowns(self.focus, self._roots[:1], self.top))

    @property
    def _money(self) -> LossUnit:
        return self.focus.unit_of(self._whole)

    @property
    def _level(self) -> int:
        return int(abs(self.focus.daily["level"] - self.focus.level).argmin("level"))

    @property
    def today(self) -> str:
        return formats.date(self.risk["time"].to_numpy()[-1])

    @property
    def _has_changes(self) -> bool:
        return self.focus.is_book or self.night is None or len(self.night.dates) > 0


def _fitted(start: str, items: Sequence[object], *, counts: bool = True) -> str:
    """Follow `start` by as many items as fit on a line, and at least one. Count the others."""
    names = [str(item) for item in items]
    for most in range(min(len(names), WIDTH // 3), 0, -1):
        line = start + some_of(names if counts else names[:most], most)
        if len(line) <= WIDTH:
            break
    return line


def _shares(parts: "pd.Series[float]") -> list[str]:
    shares = (parts / parts.sum()).sort_values(key=abs, ascending=False, kind="stable")
    return [f"{name} {share:z.0%}" for name, share in shares.items() if share]


def _tally(uses: pd.DataFrame) -> str:
    """Count some limits by their status."""
    breached, new = int(uses["in_breach"].sum()), int(uses["newly_in_breach"].sum())
    counts = {
        f"in breach ({new or 'none'} new)": breached,
        "near": int((uses["status"] == WARNING).sum()),
        "within": int((uses["status"] == WITHIN).sum()),
    }
    return ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)


def _brief_verdict(assessment: Assessment, focus: Focus) -> str:
    """Give the verdict on a book in a sentence, with the record of the model that is shown."""
    verdict, model = verdict_of(assessment), focus.model
    whole, judged = (verdict.total or verdict), assessment.total or assessment
    rate = float(judged.summary["hit_rate"].sel(model=model, level=verdict.level))
    record = formats.spaced(whole.calibration[model])
    if pd.notna(rate):
        record = f"exceeded on {rate:.2%} of days, {record}"
    if verdict.total and verdict.calibration[model] != whole.calibration[model]:
        record += f"; on the leaves, {formats.spaced(verdict.calibration[model])}"
    if rejected := verdict.rejected.get(model):
        record += f"; rejected on {some_of(rejected, 3)}"
    text = f"Backtest: {_DECISIONS[whole.decision].format(whole.model)}. {model}: {record}."
    if caveats := ", ".join(map(formats.spaced, verdict.caveats)):
        text += f" Caveats: {caveats}."
    return text
