"""The published quotes that ship with the package."""

from pathlib import Path

from jaxprice.errors import InputError


def sample_path(name: str) -> Path:
    """The path of a sample file, such as `"aapl_2022-04-08_train.csv"`."""
    package = Path(__file__).parent
    # A wheel carries the files inside the package; a checkout keeps them among the examples.
    installed = package / "sample_data"
    folder = installed if installed.is_dir() else package.parent / "examples" / "data"
    names = sorted(path.name for path in folder.glob("*.csv"))
    if name not in names:
        raise InputError(f"There is no sample named {name!r}. The samples are: {', '.join(names)}.")
    return folder / name
