"""The headers of someone else's table of forecasts, which `_files.forecasts` reads."""

from panelvar._files.forecasts import Heading, read_heading

__all__ = ["Heading", "read_heading"]
