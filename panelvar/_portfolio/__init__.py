"""The risk of books of positions, from joint scenarios.

Begin with `risk`, and with `preparing`, which turns its arguments into a `Book`. A book then goes
through three stages:

1. Scenarios give moves: each series' own (`asset_scenarios`), or a proxy's (`proxies`).
2. Positions turn moves into P&L: every kind of row (`instruments`) becomes an exposure to one
   series (`exposures`).
3. P&L is added up for each portfolio or node (`hierarchy`, `revaluation`), and each total is then
   brought to today's `correlation`.

`one_date` measures the totals, for every past date (`history`) and for `tomorrow`.

The other questions about a book begin at `scenario_table`, `stress_testing`, `trades` and `limits`.
`sources` keeps what a result was computed from, so that its archive can be updated.
"""
