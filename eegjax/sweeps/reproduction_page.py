"""Writing the page that shows all tables and figures of a reproduction."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from eegjax.errors import DataUnavailableError, count_of
from eegjax.files import write_text
from eegjax.reporting.canvas import Picture
from eegjax.reporting.page import link_to, write_table
from eegjax.reporting.results import runs_of_sweep
from eegjax.reporting.run_report import RunReport
from eegjax.reporting.table import MISSING, Table
from eegjax.reporting.templates import render
from eegjax.sweeps.items import NOT_RUN, Item
from eegjax.sweeps.reproduction import Reproduction


def write_page(workdir: Path, failures: Mapping[str, str] | None = None, out: Path | None = None) -> Path:
    """Writes report.html, with the tables and figures as files beside it, and returns its path."""
    reproduction = Reproduction.load(workdir)
    out = out or workdir
    failures = failures or {}
    runs = {**runs_of_sweep(workdir), **failures}
    finished = {name: run for name, run in runs.items() if isinstance(run, RunReport) and run.scored}
    sections = [_section(reproduction, item, out) for item in reproduction.items]

    rows = []
    for name in runs:
        if run := finished.get(name):
            score, _, _ = run.headline().partition(" on ")
            rows.append([name, run.metrics["data"], run.protocol, score])
        else:
            has_failed = name in failures or isinstance(runs[name], RunReport)
            rows.append([name, MISSING, MISSING, "failed" if has_failed else NOT_RUN])
    links = {name: link_to(run.path, out) for name, run in runs.items() if isinstance(run, RunReport)}
    listing = Table("Each run, with its own report", ["run", "data", "split", "score"], rows, links=links)
    page = render(
        "report.html.jinja",
        title=f"{reproduction.config.paper.citation}, with the {reproduction.recipe} recipe",
        headline=f"{len(finished)} of {count_of(len(runs), 'run')} finished. Scores are in percent, as mean ± sd.",
        statements=[*_statements(reproduction, finished), *(f"{name}: {why}" for name, why in failures.items())],
        pictures={},
        sections=[*sections, {"name": "runs", "title": "Runs", "tables": [listing]}],
    )
    write_text(out / "report.html", page)
    return out / "report.html"


def _statements(reproduction: Reproduction, finished: Mapping[str, RunReport]) -> list[str]:
    """Returns what a reader must know about the data and the settings before reading any score."""
    config = reproduction.config
    titles = list(dict.fromkeys(run.metrics["data"] for run in finished.values()))
    lines = [f"The data is {'; '.join(titles)}."] if titles else []
    if any(run.metrics["simulated"] for run in finished.values()):
        lines.append("SIMULATED data: these scores say nothing about real EEG.")
    if "CHB-MIT excerpt" in titles:
        lines.append("A score on the excerpt is no CHB-MIT result. The paper's figures are on CHB-MIT.")
    if size := [f"{key}={value}" for key, value in reproduction.overrides.items() if key != "data.path"]:
        lines.append(f"Size and settings of these runs: {', '.join(size)}.")
    if config.paper.differences:
        lines.append(
            f"Before each table sets its own keys, this differs from the paper: {'; '.join(config.paper.differences)}."
        )
    return [*lines, config.paper.note] if config.paper.note else lines


def _section(reproduction: Reproduction, item: Item, out: Path) -> dict[str, Any]:
    """Returns the HTML content for one table or figure of a paper, and saves it as files too."""
    outcomes = reproduction.outcomes(item)
    try:
        shown = list(item.show(outcomes))
    except DataUnavailableError as error:
        shown = [f"Not drawn: {error}"]
    if lacking := sum(outcome.run is None for outcome in outcomes.values()):
        shown.insert(
            0, f"NOT RUN, or failed: {lacking} of its {count_of(len(outcomes), 'run')}. Use --only={item.name}."
        )
    if leaking := [each for each in outcomes.values() if each.run and _leaks(each.run)]:
        shown.insert(
            0, f"LEAK: test data reaches the training in {count_of(len(leaking), 'run')} here. Each report says how."
        )
    data = "; ".join(dict.fromkeys(each.run.metrics["data"] for each in outcomes.values() if each.run))
    tables = [
        each._replace(title=f"{each.title} ({data})") if data else each for each in shown if isinstance(each, Table)
    ]
    pictures = [each for each in shown if isinstance(each, Picture)]
    for number, table in enumerate(tables, 1):
        write_table(table, out / "tables" / f"{item.name}-{number}")
    for number, picture in enumerate(pictures, 1):
        picture.write(out / "figures" / f"{item.name}-{number}")
    return {
        "name": item.name,
        "title": item.title,
        "lines": [each for each in shown if isinstance(each, str)],
        "tables": tables,
        "pictures": [picture.base64 for picture in pictures],
    }


def _leaks(run: RunReport) -> bool:
    return bool(run.leaks) or run.config["split"]["group"] == "window"
