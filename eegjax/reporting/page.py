"""Writing report.html, a single file that holds its own figures."""

import base64
import csv
import os
import urllib.parse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.config.comparison import flatten
from eegjax.errors import count_of
from eegjax.files import atomic, read_arrays, write_text
from eegjax.reporting import figures
from eegjax.reporting.comparison import comparison_table
from eegjax.reporting.run_tables import RunReport
from eegjax.reporting.sweep_tables import SweepReport
from eegjax.reporting.table import Table
from eegjax.reporting.templates import render
from eegjax.run_folder import RunFolder


def write_report(path: Path, out: Path | None = None) -> Path:
    """Writes a run's page and its figures, into the run folder unless `out` is given."""
    run, out = RunReport.load(path), out or path
    pictures = _pictures(run) if run.scored else training_pictures(run)
    data = run.metadata["data"]
    devices = f"{len(run.metadata['devices'])} × {run.metadata['devices'][0]}"
    # The run was submitted from a machine with other devices.
    if set(run.metrics.get("trained_on", ())) - set(run.metadata["devices"]):
        devices = ", ".join(run.metrics["trained_on"])
    if run.own_learner:
        learnt = {"learner": run.own_learner}
    else:
        learnt = {"model": f"{run.config['model']['module']}, {run.metrics['parameters']:,} parameters"}
    facts = {
        "data": f"{data['title']}: {count_of(data['records'], 'record')} at {data['fs']:g} Hz",
        "channels": ", ".join(data["channels"]),
        "fingerprint": data["fingerprint"],
        "split": run.protocol,
        **learnt,
        "devices": devices,
        "versions": ", ".join(f"{name} {version}" for name, version in run.metadata["versions"].items()),
    }
    config = {key: value for key, value in flatten(run.config).items() if not key.startswith("paper.")}
    content = {
        "caution": run.caution(),
        "statements": run.statements(),
        "tables": run.tables(),
        "facts": facts,
        "config": config,
    }
    return _write(out, run.title, run.headline(), pictures, content)


def write_comparison(runs: Mapping[str, RunReport | str], out: Path) -> None:
    """Writes the runs' tables as a page with figures, and as CSV, Markdown and LaTeX."""
    finished, settings = {name: run for name, run in runs.items() if isinstance(run, RunReport)}, SweepReport(runs)
    links = {name: link_to(run.path, out) for name, run in finished.items()}
    tables = {"comparison": comparison_table(runs)._replace(links=links), **settings.tables()}
    for name, table in tables.items():
        write_table(table, out / name)
    statements = []
    if any(run.metrics["simulated"] for run in finished.values()):
        statements.append("SIMULATED data: these scores say nothing about real EEG.")
    content = {"tables": list(tables.values()), "statements": statements}
    _write(out, f"Comparison of {count_of(len(runs), 'run')}", "", settings.pictures(), content)


def write_table(table: Table, stem: Path) -> None:
    for suffix, text in ((".csv", table.csv()), (".md", table.markdown()), (".tex", table.latex())):
        write_text(stem.with_name(stem.name + suffix), text)


def link_to(run: Path, page_folder: Path) -> str:
    """Returns the relative link from a page to a run's report."""
    relative = Path(os.path.relpath(run.resolve() / "report.html", page_folder.resolve())).as_posix()
    return urllib.parse.quote(f"./{relative}", errors="surrogateescape")


def _write(out: Path, title: str, headline: str, pictures: Mapping[str, bytes], content: Mapping[str, Any]) -> Path:
    for name, png in pictures.items():
        with atomic(out / "figures" / f"{name}.png") as file:
            file.write(png)
    encoded = {name: base64.b64encode(png).decode() for name, png in pictures.items()}
    page = render("report.html.jinja", title=title, headline=headline, pictures=encoded, **content)
    write_text(out / "report.html", page)
    return out / "report.html"


def _pictures(run: RunReport) -> dict[str, bytes]:
    metrics, data = run.metrics, run.metadata["data"]
    of_data = f" ({metrics['data']})"
    classes = dict(enumerate(metrics["classes"]))
    shown = classes if len(classes) > 2 else {metrics["positive"]: classes[metrics["positive"]]}
    pictures = {
        "roc": figures.roc_and_precision_recall(
            f"ROC, precision-recall and calibration, folds pooled{of_data}", *_predictions(run), shown
        )
    }
    if "curve" in metrics.get("events", {}):
        title = f"Seizures found against false alarms, folds pooled{of_data}"
        pictures = {"events": figures.event_curve(title, metrics["events"]), **pictures}
    pictures.update(training_pictures(run))
    if curve := metrics.get("robustness"):
        title = f"Robustness to noise{of_data}"
        pictures["robustness"] = figures.score_curves(
            title, curve["snr_db"], curve["scores"], "SNR, dB", run.metric_name
        )
    if curve := metrics.get("early_detection"):
        axes = ("seconds of signal seen", run.metric_name)
        pictures["early_detection"] = figures.score_curves(
            f"Early detection{of_data}", curve["seconds"], {"": curve["scores"]}, *axes
        )
    metadata, arrays = read_arrays(run.path / "examples.npz")
    if "reconstruction" in arrays:
        original, rebuilt = arrays["reconstruction"]
        pictures["reconstruction"] = figures.reconstruction(
            f"A test window, rebuilt{of_data}", original, rebuilt, data["channels"]
        )
    if metadata["errors"]:
        captions = [
            f"{error['record']} at {error['start']:.1f} s: {error['label']}, "
            f"called {error['predicted']} (p = {error['probability']:.2f})"
            for error in metadata["errors"]
        ]
        pictures["errors"] = figures.traces(
            f"The worst errors{of_data}", arrays["errors"], captions, data["channels"], data["fs"]
        )
    return pictures


def training_pictures(run: RunReport) -> dict[str, bytes]:
    """Draws the training and validation curves that the files of the run's models or states hold."""
    of_data = f" ({run.metrics['data']})"
    folder = RunFolder(run.path)
    paths = [(folder.state_path if run.own_learner else folder.model_path)(name) for name in run.metrics["models"]]
    models = [read_arrays(path) for path in paths if path.exists()]
    if not models:
        return {}

    def curves(table: str, names: Sequence[str], name: str) -> list[np.ndarray]:
        return [arrays[table][:, [0, 1 + names.index(name)]] for _, arrays in models if len(arrays.get(table, ()))]

    # A model of version 1 lists no names.
    names = max(
        (metadata.get("loss_names", ["loss", "classification", "reconstruction"]) for metadata, _ in models), key=len
    )
    scores = max((metadata.get("validation_names", []) for metadata, _ in models), key=len)
    if run.own_learner:
        loss_labels = {name: name for name in names}
        score_labels = {name: name for name in scores}
    else:
        reconstructs = any(curve[:, 1].any() for curve in curves("losses", names, "reconstruction"))
        loss_labels = {name: f"{name} loss" for name in names[1:] if name != "reconstruction" or reconstructs}
        shown = ["loss", run.config["eval"]["metric"], run.config["train"].get("monitor", "loss")] if scores else []
        score_labels = {name: "cross-entropy" if name == "loss" else f"{run.name_of(name)}, %" for name in shown}

    pictures = {}
    if loss_labels:
        panels = {label: curves("losses", names, name) for name, label in loss_labels.items()}
        pictures["losses"] = figures.training_curves(f"Training loss of each fold{of_data}", panels)
    if score_labels:
        panels = {f"validation {label}": curves("validations", scores, name) for name, label in score_labels.items()}
        kept = [metadata["kept_step"] for metadata, arrays in models if len(arrays.get("validations", ()))]
        pictures["validation"] = figures.training_curves(
            f"Validation, and the step kept, of each fold{of_data}", panels, kept
        )
    return pictures


def _predictions(run: RunReport) -> tuple[np.ndarray, np.ndarray]:
    with (run.path / "predictions.csv").open(encoding="utf-8", newline="") as file:
        _, *rows = csv.reader(file)
    labels = [run.metrics["classes"].index(row[4].removeprefix("'")) for row in rows]
    return np.array(labels), np.array([row[6:] for row in rows], float)
