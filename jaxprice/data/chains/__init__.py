"""From a table of option quotes, in any layout, to `Quotes` and a `Market`."""
