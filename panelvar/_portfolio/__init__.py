"""The risk of books of positions, from joint scenarios.

Begin with `risk`. Each held asset's own scenarios (`asset_scenarios`) are revalued together
(`revaluation`), and measured for every past date (`history`) and for `tomorrow`.
"""
