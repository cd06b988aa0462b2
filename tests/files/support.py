def as_dict(panel):
    """{asset: {ISO date: value}}, without the missing values."""
    return {
        asset: {f"{date:%Y-%m-%d}": value for date, value in row.dropna().items()}
        for asset, row in panel.to_pandas().iterrows()
    }


def dated(*values):
    """Values on 2024-01-30, 2024-01-31 and 2024-02-01."""
    dates = ("2024-01-30", "2024-01-31", "2024-02-01")
    return {date: value for date, value in zip(dates, values, strict=False) if value is not None}
