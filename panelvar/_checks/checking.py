"""List what looks wrong in a panel, before a model takes it for a jump."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._checks.adjusting import fields_of
from panelvar._checks.bars import (
    find_impossible_bars,
    is_impossible,
    share_traded_through,
    volume_surge,
)
from panelvar._checks.detectors import (
    Moves,
    find_empty_rows,
    find_spacing,
    find_stale_prices,
    is_daily,
    large_moves,
)
from panelvar._checks.findings import Finding, as_table, runs
from panelvar._checks.large_moves import LargeMove
from panelvar._files.packed import is_packed
from panelvar._panel.bridge import as_slice, asset_names, assets_per_chunk
from panelvar._panel.calendars import is_weekend
from panelvar._panel.changes import MAX_GAP, batches_by_kind
from panelvar._panel.chunks import Chunk, even_sizes, is_lazy, map_chunks, reduce_chunks_lazily
from panelvar._panel.dataset import has_prices, with_strays
from panelvar._panel.labels import as_panel, day_numbers
from panelvar._panel.peers import Peers
from panelvar._series.kinds import LOG, ChangeKind, kind_of
from panelvar._series.yields import looks_like_a_yield
from panelvar._types import Bools, DataLike, Floats, Ints, PanelLike

_LARGEST_PEER_MOVE = 0.3


class _Series(NamedTuple):
    """The findings of one series, and its large moves, yet to be judged beside its peers."""

    asset: int
    name: str
    findings: list[Finding]
    large_moves: list[LargeMove]
    span: tuple[int, int] | None


class _ChunkResult(NamedTuple):
    """The series of some chunks, and their partial sums over assets."""

    series: list[_Series]
    present: Ints
    """The number of values on each date."""
    moves: Ints
    """Their `Peers.totals`."""


def check_prices(prices: DataLike) -> pd.DataFrame:
    """List what looks wrong in prices, worst first. Nothing is changed.

    A very large move is judged beside the same day's moves of its `sector`, if that is a
    coordinate, or else of all assets; and by its bar and volume, if they are given.

    Args:
        prices: Prices over (asset, time), or a pandas table with the dates down. NaN is a day
            with no price. Lazy prices are computed, a chunk at a time. A series whose coordinate
            `change_kind` is `"absolute"` is judged by its differences, and may cross zero. Or
            the bars of `read_bars`. Or the Dataset of `read_panel`, whose adjusted prices are
            checked, or else its returns, together with the stray dates that it left out.

    Returns:
        A row for each finding, with its `asset` (empty for the whole panel), first `date`, last
        date `end`, `kind`, `severity` (0 to 5), `split_ratio` and `detail`. The kinds are `split`,
        `spike`, `large_move`, `not_positive`, `stale`, `peg`, `filled_weekends`, `gap`, `no_data`,
        `empty_row`, `not_daily`, `like_a_yield`, `impossible_bar` and `real_move`. For prices from
        `read_prices`, `attrs["source"]` says what was read. The rows that you agree with can be
        passed to `adjust_prices` as `mask`.

    Examples:
        >>> dates = pd.bdate_range("2024-01-01", periods=5)
        >>> prices = pd.DataFrame({"AAA": [490, 492, 48754.21, 504, 501]}, dates)
        >>> check_prices(prices)[["asset", "date", "kind", "detail"]]
          asset       date   kind                                 detail
        0   AAA 2024-01-03  spike  492 → 48754.21 → 504 reverses at once
    """
    if not isinstance(prices, xr.Dataset):
        return _check({"price": as_panel(prices, "prices")}, are_prices=True)
    data = with_strays(prices)
    if not has_prices(data):
        return check_returns(data["returns"].assign_attrs(data.attrs))
    fields = fields_of(data)
    fields["price"] = fields["price"].assign_attrs(data.attrs | fields["price"].attrs)
    return _check(fields, are_prices=True)


def check_returns(returns: PanelLike) -> pd.DataFrame:
    """Check log returns as `check_prices` checks prices.

    A spike's `end` is then the day on which it reverses.
    """
    return _check({"price": as_panel(returns, "returns")}, are_prices=False)


def _check(fields: Mapping[str, xr.DataArray], *, are_prices: bool) -> pd.DataFrame:
    """Check each series by itself, then its large moves beside its peers, then the dates."""
    panel = fields["price"]
    time = panel["time"].to_numpy()
    days, is_alone = day_numbers(time), panel.size == len(time)
    labelled = panel if "asset" in panel.dims else panel.expand_dims("asset")
    peers = Peers.of(labelled, None, _LARGEST_PEER_MOVE)
    dims = ("asset", *(dim for dim in panel.dims if dim != "asset"))
    data = xr.Dataset({name: field.variable for name, field in fields.items()})
    data = (data if "asset" in data.dims else data.expand_dims("asset")).transpose(*dims)
    data = data.assign_coords({dim: panel[dim].to_numpy() for dim in dims[1:-1]})
    names = asset_names(panel).to_numpy().ravel().tolist()
    checker = _Checker(days, names, peers, are_prices, is_alone)
    if is_lazy(data):
        # The checks hold the GIL, so threads would only hinder each other.
        scheduler = "synchronous" if is_packed(panel) else None
        result = reduce_chunks_lazily(checker, _merge, data).compute(scheduler=scheduler)
    else:  # in chunks all the same, since the peers' sums need several copies of the moves
        assets = data.sizes["asset"]
        sizes = even_sizes(assets, assets_per_chunk(assets, len(days)))
        result = _merge(map_chunks(checker, data, sizes))
    found = [(series.name, one) for series in result.series for one in series.findings]
    found += _judged_among_peers(result, peers, has_peers=len(dims) == 2)
    if not is_alone:
        spans = [series.span for series in result.series if series.span]
        shared = find_spacing(np.diff(days), np.arange(len(days)))
        shared += find_empty_rows(days, result.present, spans)
        found += [("", finding) for finding in shared]
    table = as_table(found, time)
    table.attrs = {"source": panel.attrs["source"]} if "source" in panel.attrs else {}
    return table


def _merge(results: list[_ChunkResult]) -> _ChunkResult:
    series, present, moves = zip(*results, strict=True)
    return _ChunkResult(
        [one for part in series for one in part], np.sum(present, 0), np.sum(moves, 0)
    )


def _judged_among_peers(
    result: _ChunkResult, peers: Peers, *, has_peers: bool
) -> Iterator[tuple[str, Finding]]:
    """Give each large move's finding, once the same day's moves of its peers are known."""
    large = [(series, move) for series in result.series for move in series.large_moves]
    assets = np.array([series.asset for series, _ in large], int)
    days = np.array([move.day for _, move in large], int)
    market, sector = peers.around(result.moves, assets, days, np.array([m.move for _, m in large]))
    market_spread, sector_spread = np.sqrt(market.variance), np.sqrt(sector.variance)
    for n, (series, move) in enumerate(large):
        seen = move._replace(peers_move=market.mean[n], peers_spread=market_spread[n])
        if not np.isnan(mean := sector.mean[n]):
            seen = move._replace(peers_move=mean, peers_spread=sector_spread[n], has_sector=True)
        if finding := (seen if has_peers else move).judged():
            yield series.name, finding


@dataclass(frozen=True)
class _Checker:
    """The check of one chunk of assets, as a callable that can be sent to a worker."""

    days: Ints
    names: list[str]
    peers: Peers
    are_prices: bool
    is_alone: bool

    @cached_property
    def weekends(self) -> Bools:
        return is_weekend(self.days)

    @cached_property
    def has_daily_dates(self) -> bool:
        return is_daily(np.diff(self.days))

    def __call__(self, chunk: Chunk) -> _ChunkResult:
        blocks = {str(name): array.to_numpy() for name, array in chunk.data.items()}
        prices, further = blocks["price"], chunk.data["price"].dims[1:-1]
        known, usable, impossible = self._flags(blocks, self.peers.absolute[chunk.assets])
        unusable = known & ~usable
        moves, found = np.full((len(prices), len(self.days)), np.nan), []
        for index in np.ndindex(prices.shape[:-1]):
            asset = chunk.assets.start + index[0]
            # A series along a further dimension is named such as "AAA, path 3".
            labels = (
                f"{d} {chunk.data[d].item(n)}" for d, n in zip(further, index[1:], strict=True)
            )
            name = ", ".join([self.names[asset], *labels])
            bars = {field: block[index] for field, block in blocks.items()}
            series = self._series(
                asset, name, bars, usable[index].nonzero()[0], impossible[index], moves[index[0]]
            )
            series.findings[:0] = _unusable(prices[index], unusable[index])
            found.append(series)
        present = known.reshape(-1, len(self.days)).sum(axis=0)
        return _ChunkResult(found, present, self.peers.totals(chunk.assets, moves))

    def _flags(self, blocks: dict[str, Floats], absolute: Bools) -> tuple[Bools, Bools, Bools]:
        """Return which of a chunk's values are known, which usable, and which bars impossible."""
        prices = blocks["price"]
        usable, impossible = np.isfinite(prices), np.zeros(prices.shape, bool)
        for kind, rows in batches_by_kind(absolute, len(self.days)) if self.are_prices else ():
            usable[rows] = kind.is_level(prices[rows])
            if len(blocks) > 1:
                impossible[rows] = is_impossible({n: b[rows] for n, b in blocks.items()}, kind)
        return ~np.isnan(prices), usable, impossible

    def _series(
        self,
        asset: int,
        name: str,
        bars: dict[str, Floats],
        positions: Ints,
        impossible: Bools,
        daily: Floats,
    ) -> _Series:
        """Check one series, given the `positions` of its usable values. Its moves go to `daily`."""
        row, kind, found = bars["price"], kind_of(bool(self.peers.absolute[asset])), []
        if not len(positions):
            none = Finding("no_data", 0, len(row) - 1, 0, "has no usable value on any date")
            return _Series(asset, name, [none], [], None)
        is_price = self.are_prices and kind is LOG
        if is_price and looks_like_a_yield(self.names[asset], row[np.isfinite(row)]):
            detail = "looks like a yield or a spread, not a price; if so, use --absolute"
            found.append(Finding("like_a_yield", positions[0], positions[-1], 1, detail))
        days = self.days[as_slice(positions)]
        steps = days[1:] - days[:-1]
        moves = _moves(row[as_slice(positions)], positions, steps, self.are_prices, kind)
        daily[as_slice(moves.positions)] = moves.returns
        with np.errstate(over="ignore"):
            large = large_moves(moves)
            found += find_stale_prices(moves, self.weekends)
        if self.is_alone or self.has_daily_dates:
            found += find_spacing(steps, positions, between_rows=self.is_alone)
        if np.count_nonzero(impossible):
            found += find_impossible_bars(bars, kind)
        for number, move in enumerate(large if len(bars) > 1 else ()):
            day, before = move.day, positions[positions.searchsorted(move.day) - 1]
            traded = np.nan if impossible[day] else share_traded_through(bars, before, day, kind)
            large[number] = move._replace(
                traded_through=traded, volume_surge=volume_surge(bars, day)
            )
        return _Series(asset, name, found, large, (positions[0], positions[-1]))


def _moves(
    values: Floats, positions: Ints, steps: Ints, are_prices: bool, kind: ChangeKind
) -> Moves:
    make = Moves if kind is LOG else Moves.of_differences
    if not are_prices:
        return make(values, positions, None)
    returns = np.diff(np.log(values)) if kind is LOG else kind.take(values[:-1], values[1:])
    if np.count_nonzero(gaps := steps > MAX_GAP) and is_daily(steps):
        # No return is taken across a long gap, so it needs only to be neither large nor zero.
        returns[gaps & (returns != 0)] = np.finfo(float).tiny
    return make(returns, positions[1:], values)


def _unusable(row: Floats, bad: Bools) -> list[Finding]:
    found = []
    for first, last in runs(bad):
        more = f" and {last - first:,} more like it" if last > first else ""
        detail = f"the value {row[first]:g}{more} cannot be used, and counts as missing"
        if (np.isfinite(row[first : last + 1]) & (row[first : last + 1] < 0)).any():
            detail += "; if the series really crosses zero, use --absolute"
        found.append(Finding("not_positive", first, last, (last + 1 - first) / 10, detail))
    return found
