"""What a cell says: a name, a number or a date."""
