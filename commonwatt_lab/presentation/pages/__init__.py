"""The templates, styles and scripts of the dashboard and the report."""

import functools
from importlib import resources

from jinja2 import Environment, PackageLoader, StrictUndefined

from commonwatt.files import printable
from commonwatt_lab.formatting import SIMULATED_NOTE


def asset(name: str) -> str:
    """A style sheet or a script of ours."""
    return resources.files(__name__).joinpath(name).read_text(encoding="utf-8")


@functools.cache
def chart_library() -> str:
    """The script of plotly.js, so that no page needs the internet."""
    from plotly.offline import get_plotlyjs

    script: str = get_plotlyjs()
    return script


def render(template: str, **content: object) -> str:
    """Fill in a template. All content is escaped."""
    environment = Environment(
        loader=PackageLoader(__name__, ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["printable"] = printable
    return environment.get_template(template).render(simulated_note=SIMULATED_NOTE, **content)
