"""What the text of a cell means: a number, a date, a contract or a column name."""
