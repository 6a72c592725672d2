"""Fill a page's template. Text is escaped, and figures become images inside the page."""

import base64
import math
from typing import Any

import jinja2
from matplotlib.figure import Figure

from jaxprice import __version__
from jaxprice.report import style


def render(template: str, **values: Any) -> str:
    """The HTML of one of this package's templates."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxprice.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"figure": _figure, "image": _data_address}
    return environment.get_template(template).render(version=__version__, **values)


def _figure(value: float | None, form: str) -> str:
    return (
        "–" if value is None or not math.isfinite(value) else format(value, form).replace("-", "−")
    )


def _data_address(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(style.image_of(figure, "png")).decode()
