"""The pages' templates, in which every value is escaped."""

from pathlib import Path
from typing import Any

import jinja2


def render(template: str, /, **values: Any) -> str:
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent / "pages"), autoescape=True)
    return environment.get_template(template).render(**values)
