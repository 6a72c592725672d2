"""A book: a table of options, or one from flags, as groups that one call can price."""

from jaxprice.cli.book.groups import Group, groups_of
from jaxprice.cli.book.sheet import Sheet
from jaxprice.cli.book.sources import open_book

__all__ = ["Group", "Sheet", "groups_of", "open_book"]
