"""Small tables with named columns: metadata, events, announcements, forecasts and limits."""
