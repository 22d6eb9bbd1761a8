"""Writing report.html, a single file that holds its own figures."""

import csv
import os
import urllib.parse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.config.comparison import flatten
from eegjax.errors import count_of
from eegjax.evaluation.scores import scores_csv
from eegjax.files import read_arrays, write_text
from eegjax.reporting import figures, sweep_figures
from eegjax.reporting.canvas import Picture
from eegjax.reporting.comparison import Comparison
from eegjax.reporting.run_report import RunReport
from eegjax.reporting.run_tables import run_tables
from eegjax.reporting.table import Table
from eegjax.reporting.templates import render
from eegjax.run_folder import RunFolder


def write_report(path: Path, out: Path | None = None) -> Path:
    """Writes a run's page with its scores, tables and figures, into the run folder unless `out` is given."""
    run, out = RunReport.load(path), out or path
    tables = run_tables(run)
    if run.scored:
        write_text(out / "scores.csv", scores_csv(run.rows))
    for table in tables:
        write_table(table, out / "tables" / table.name)
    content = {
        "caution": run.caution(),
        "statements": run.statements(),
        "tables": tables,
        "facts": _facts(run),
        "config": _keys_with_effect(run),
    }
    return _write(out, run.title, run.headline(), _pictures(run) if run.scored else training_pictures(run), content)


def write_comparison(comparison: Comparison, out: Path) -> None:
    """Writes a comparison as a page with figures, and its tables as CSV, Markdown and LaTeX."""
    links = {name: link_to(run.path, out) for name, run in comparison.runs.items() if isinstance(run, RunReport)}
    for table in comparison.tables:
        write_table(table, out / table.name)
    rows = list(comparison.rows())
    write_text(out / "scores.csv", scores_csv([score for _, score in rows], runs=[name for name, _ in rows]))
    statements = []
    if any(run.metrics["simulated"] for run in comparison.scored.values()):
        statements.append("SIMULATED data: these scores say nothing about real EEG.")
    tables = [table.compact()._replace(links=links) for table in comparison.tables]
    content: dict[str, Any] = {"tables": tables, "statements": statements}
    if audit := comparison.audit:
        pictures = {"audit": sweep_figures.gains(tables[0].title, audit.bars())}
        content["first_picture"] = "audit"
    else:
        pictures = sweep_figures.sweep_pictures(comparison.settings)
    _write(out, comparison.title, comparison.headline(), pictures, content)


def write_table(table: Table, stem: Path) -> None:
    for suffix, text in ((".csv", table.csv()), (".md", table.compact().markdown()), (".tex", table.compact().latex())):
        write_text(stem.with_name(stem.name + suffix), text)


def link_to(run: Path, page_folder: Path) -> str:
    """Returns the relative link from a page to a run's report."""
    relative = Path(os.path.relpath(run.resolve() / "report.html", page_folder.resolve())).as_posix()
    return urllib.parse.quote(f"./{relative}", errors="surrogateescape")


def _write(out: Path, title: str, headline: str, pictures: Mapping[str, Picture], content: Mapping[str, Any]) -> Path:
    for name, picture in pictures.items():
        picture.write(out / "figures" / name)
    encoded = {name: picture.base64 for name, picture in pictures.items()}
    page = render("report.html.jinja", title=title, headline=headline, pictures=encoded, **content)
    write_text(out / "report.html", page)
    return out / "report.html"


def _facts(run: RunReport) -> dict[str, str]:
    data = run.metadata["data"]
    devices = f"{len(run.metadata['devices'])} × {run.metadata['devices'][0]}"
    # The run was submitted from a machine with other devices.
    if set(run.metrics.get("trained_on", ())) - set(run.metadata["devices"]):
        devices = ", ".join(run.metrics["trained_on"])
    parameters = f", {run.metrics['parameters']:,} parameters" if run.metrics["parameters"] else ""
    model = run.metadata.get("evaluated", {}).get("source") or run.own_learner or run.config["model"]["module"]
    git = run.metadata.get("git")
    return {
        "data": f"{data['title']}: {count_of(data['records'], 'record')} at {data['fs']:g} Hz",
        "channels": ", ".join(data["channels"]),
        "fingerprint": data["fingerprint"],
        "split": run.protocol,
        "learner" if run.own_learner else "model": f"{model}{parameters}",
        "devices": devices,
        "versions": ", ".join(f"{name} {version}" for name, version in run.metadata["versions"].items()),
        **({"git commit": git["commit"] + ", with uncommitted changes" * git["dirty"]} if git else {}),
    }


def _keys_with_effect(run: RunReport) -> dict[str, Any]:
    """Returns the keys that are set, without those that the run found to have no effect."""
    idle = {"name", "recipe", *run.metadata.get("idle_keys", ())}
    keys = {key: value for key, value in flatten(run.config).items() if value not in (None, [], "")}
    return {key: value for key, value in keys.items() if key not in idle and not key.startswith("paper.")}


def _pictures(run: RunReport) -> dict[str, Picture]:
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
        examples = [_example(error, number, arrays) for number, error in enumerate(metadata["errors"])]
        title = f"The worst errors in red, and marked seizures in green{of_data}"
        pictures["errors"] = figures.errors(title, examples, data["channels"], data["fs"])
    return pictures


def _example(error: Mapping[str, Any], number: int, arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    if "caption" in error:
        return {**error, **{name: arrays[f"errors/{number}/{name}"] for name in ("signal", "probability")}}
    # Before version 4, a run kept only the wrong window itself.
    caption = f"{error['record']}: {error['label']}, called {error['predicted']} (p = {error['probability']:.2f})"
    return {"caption": caption, "start": error["start"], "signal": arrays["errors"][number]}


def training_pictures(run: RunReport) -> dict[str, Picture]:
    """Draws the training and validation curves that the files of the run's models or states hold."""
    of_data = f" ({run.metrics['data']})"
    folder = RunFolder(run.path)
    paths = [(folder.state_path if run.own_learner else folder.model_path)(name) for name in run.metrics["models"]]
    by_fold = {path.stem: read_arrays(path) for path in paths if path.exists()}
    models = list(by_fold.values())
    if not models:
        return {}

    def curves(table: str, names: Sequence[str], name: str) -> dict[str, np.ndarray]:
        # A fold that an earlier release trained lacks the last columns.
        column = 1 + names.index(name)
        tables = {fold: arrays[table] for fold, (_, arrays) in by_fold.items() if len(arrays.get(table, ()))}
        return {fold: rows[:, [0, column]] for fold, rows in tables.items() if column < rows.shape[1]}

    # A model of version 1 lists no names.
    names = max(
        (metadata.get("loss_names", ["loss", "classification", "reconstruction"]) for metadata, _ in models), key=len
    )
    scores = max((metadata.get("validation_names", []) for metadata, _ in models), key=len)
    if run.own_learner:
        loss_labels = {name: name for name in names}
        score_labels = {name: name for name in scores}
    else:
        reconstructs = any(curve[:, 1].any() for curve in curves("losses", names, "reconstruction").values())
        loss_labels = {name: f"{name} loss" for name in names[1:] if name != "reconstruction" or reconstructs}
        loss_labels |= {"accuracy": "accuracy, %"} if "accuracy" in names else {}
        shown = ["loss", run.config["eval"]["metric"], run.config["train"].get("monitor", "loss")] if scores else []
        score_labels = {name: "cross-entropy" if name == "loss" else f"{run.name_of(name)}, %" for name in shown}
        score_labels |= {"reconstruction": "reconstruction loss"} if "reconstruction" in scores else {}

    pictures = {}
    if loss_labels:
        panels = {label: curves("losses", names, name) for name, label in loss_labels.items()}
        pictures["losses"] = figures.training_curves(f"Training of each fold{of_data}", panels)
    if score_labels:
        panels = {f"validation {label}": curves("validations", scores, name) for name, label in score_labels.items()}
        kept = {fold: metadata["kept_step"] for fold, (metadata, _) in by_fold.items()}
        pictures["validation"] = figures.training_curves(
            f"Validation, and the step kept, of each fold{of_data}", panels, kept
        )
    return pictures


def _predictions(run: RunReport) -> tuple[np.ndarray, np.ndarray]:
    with (run.path / "predictions.csv").open(encoding="utf-8", newline="") as file:
        _, *rows = csv.reader(file)
    labels = [run.metrics["classes"].index(row[4].removeprefix("'")) for row in rows]
    return np.array(labels), np.array([row[6:] for row in rows], float)
