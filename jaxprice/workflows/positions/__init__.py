"""The value, Greeks and scenarios of a book of positions."""
