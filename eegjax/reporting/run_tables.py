"""The sentences and tables that describe one run, for both the terminal and the page."""

import dataclasses
from pathlib import Path
from typing import Any

from eegjax.data.channels import MONTAGES
from eegjax.errors import count_of, short_list
from eegjax.evaluation.metrics import BASELINES, METRIC_NAMES
from eegjax.reporting.event_tables import cannot_measure, event_summary, event_tables, forecast_summary, forecast_table
from eegjax.reporting.table import MISSING, Table, mean_sd, number
from eegjax.run_folder import RunFolder


@dataclasses.dataclass(frozen=True)
class RunReport:
    """A finished run, as its config.json and metrics.json describe it."""

    path: Path
    metadata: dict[str, Any]
    metrics: dict[str, Any]

    @classmethod
    def load(cls, path: Path) -> "RunReport":
        folder = RunFolder(path)
        return cls(path, folder.metadata(), folder.metrics())

    @property
    def config(self) -> dict[str, Any]:
        return self.metadata["config"]

    @property
    def title(self) -> str:
        return f"{self.config['name']} ({self.config['recipe']} recipe) on {self.metrics['data']}"

    @property
    def scored(self) -> bool:
        return "headline" in self.metrics

    @property
    def own_learner(self) -> str | None:
        """The name of the user's own learner, if the run has one."""
        return self.config.get("learner", {}).get("function")

    @property
    def leaks(self) -> list[str]:
        return [note for note in self.metrics["notes"] if note.startswith("LEAK:")]

    @property
    def scores(self) -> dict[str, Any]:
        """The scores at the level of the headline."""
        return self.metrics["levels"][self.metrics["headline"]["level"]]

    @property
    def metric_name(self) -> str:
        return self.name_of(self.config["eval"]["metric"])

    def name_of(self, metric: str) -> str:
        """Returns a metric's name in tables.

        A user's own metric keeps its name, even if a built-in one has the same.
        """
        is_own = f"eval.extra_metrics.{metric}" in self.metadata.get("code", {})
        return metric if is_own else METRIC_NAMES.get(metric, metric)

    @property
    def protocol(self) -> str:
        """Describes the split and anything else that decides what the scores mean, as in "10 folds by record"."""
        split = self.config["split"]
        evaluation = self.config["eval"]
        if split["scheme"] == "predefined":
            scheme = "the data's own split"
        elif split["scheme"] == "kfold":
            # A subject with few seizures gets fewer folds.
            at_most = "up to " if split["per_subject"] and split["group"] != "window" else ""
            scheme = f"{at_most}{split['folds']} folds by {split['group']}"
        elif split["scheme"] == "holdout":
            scheme = f"{split['test_share']:.0%} held out by {split['group']}"
        else:
            scheme = f"{split['scheme'].replace('_', ' ')} by {split['group']}"
        extras = {
            "one model a subject": split["per_subject"],
            f"first {split['max_folds']} only": split["max_folds"],
            "scored on validation data": split["score_on"] == "validation",
            "labels shuffled": self.config["data"]["shuffle_labels"],
            f"{evaluation['noise']} noise at {evaluation['snr_db']:g} dB": evaluation["noise"],
        }
        return ", ".join([scheme, *(text for text, applies in extras.items() if applies)])

    def paper_score(self, level: str, metric: str) -> float | None:
        if self.config["data"]["shuffle_labels"]:
            return None
        return self.config["paper"]["scores"].get(level, {}).get(metric)

    def caution(self) -> str | None:
        """Returns a warning that must be read before any score, if there is one."""
        return cannot_measure(self.metrics["events"]) if "events" in self.metrics else None

    def headline(self) -> str:
        if not self.scored and self.own_learner and self.metrics["models"]:
            return f"Trained {count_of(len(self.metrics['models']), 'fold')} on {self.metrics['data']}, without scores."
        if not self.scored:
            return "No fold finished, so there is no score."
        headline = self.metrics["headline"]
        score = mean_sd(headline["mean"], headline["sd"])
        text = f"{self.metric_name} by {headline['level']}: {score} on {self.metrics['data']}"
        if headline["interval"][0] is not None:
            low, high = map(number, headline["interval"])
            text += f" (95% interval {low} to {high}, resampled by {headline['resampled_by']})"
        if self.metrics["failed"]:
            text += f", from the {count_of(self.metrics['folds'], 'fold')} that did not fail"
        if self.leaks:
            text += ", with a LEAK"
        paper = self.paper_score(headline["level"], headline["metric"])
        return text[0].upper() + text[1:] + (f". The paper reports {paper:g}." if paper is not None else ".")

    def statements(self) -> list[str]:
        """Returns the sentences that a reader needs in order to judge the scores."""
        config, metrics = self.config, self.metrics
        lines = [f"{name} failed and has no score: {reason}." for name, reason in metrics["failed"].items()]
        if "events" in metrics:
            lines.append(event_summary(metrics["events"]))
        if "forecasts" in metrics:
            lines.append(forecast_summary(metrics["forecasts"]))
        if metrics["simulated"]:
            lines.append("SIMULATED data: these scores say nothing about real EEG.")
        if metrics["data"] == "CHB-MIT excerpt":
            lines.append("An excerpt has no long background: this is no CHB-MIT result, nor a rate of false alarms.")
        if config["recipe"] == "smoke":
            lines.append("A smoke run only checks that everything works.")
        if config["split"]["group"] == "window":
            lines.append("The split is by window, so parts of one recording are on both sides and scores are inflated.")
        if config["scaling"]["fit_on"] == "all" and not self.own_learner:
            lines.append("The scaling was fitted on all data, test data included.")
        if self.scored:
            counts = [sum(row) for row in self.scores["confusion"]]
            line = f"Scored: {' : '.join(f'{n:,} {name}' for n, name in zip(counts, metrics['classes']))}"
            if (config["data"]["balance"] or config["data"]["background_hours"]) and counts != metrics["available"]:
                available = " : ".join(f"{count:,}" for count in metrics["available"])
                line += f"; in all, before any cap or balancing, the data has {available}"
            is_balanced = config["train"]["balance"] and not self.own_learner
            lines.append(f"{line}. Training drew the classes equally." if is_balanced else f"{line}.")
        return [*lines, *metrics["notes"], *self._stopping(), *self._against_paper()]

    def _stopping(self) -> list[str]:
        """Says which folds stopped early, and which kept the weights of an earlier step."""
        training = self.metrics.get("training", {})
        lines = []
        for cause, name_of_cause in (("patience", "train.patience"), ("callback", "The callback")):
            stopped = [f"{name} at {fold['steps']:,}" for name, fold in training.items() if fold["stopped_by"] == cause]
            if stopped:
                lines.append(f"{name_of_cause} ended training early, in steps: {short_list(stopped)}.")
        kept = [
            f"{name} {fold['kept_step']:,}" for name, fold in training.items() if fold["kept_step"] != fold["steps"]
        ]
        if kept:
            lines.append(f"The weights are those of the best step on validation data: {short_list(kept)}.")
        return lines

    def tables(self) -> list[Table]:
        if not self.scored:
            return []
        tables = [
            self._by_fold(),
            self._by_metric(),
            self._confusion(),
            self._ranking(),
            self._robustness(),
            self._early_detection(),
        ]
        if "events" in self.metrics:
            tables += event_tables(self.metrics["events"])
        if "forecasts" in self.metrics:
            tables.append(forecast_table(self.metrics["forecasts"]))
        return [table._replace(title=f"{table.title} ({self.metrics['data']})") for table in tables if table]

    def _against_paper(self) -> list[str]:
        paper = self.config["paper"]
        if not paper["citation"]:
            return []
        differences = list(paper["differences"])
        if self.metrics["data"] != {"bonn": "Bonn", "chbmit": "CHB-MIT"}[self.config["data"]["dataset"]]:
            differences.insert(0, f"the data is {self.metrics['data']}")
        montage = MONTAGES.get(self.config["data"]["montage"], ())
        if self.config["data"]["dataset"] == "chbmit" and len(self.metadata["data"]["channels"]) != len(montage):
            differences.append(f"the data has {count_of(len(self.metadata['data']['channels']), 'channel')}")
        verdict = (
            f"This run differs from it: {'; '.join(differences)}." if differences else "This run follows its recipe."
        )
        return [f"The paper is {paper['citation']}. {verdict} {paper['note']}".strip()]

    def _by_fold(self) -> Table:
        levels, metric = self.metrics["levels"], self.metrics["headline"]["metric"]
        columns = {f"by {level}": (level, scores) for level, scores in levels.items()}
        columns.update({BASELINES[name]: (name, scores) for name, scores in self.metrics["baselines"].items()})
        rows = [
            [name, *(number(scores["each"].get(name, {}).get(metric)) for _, scores in columns.values())]
            for name in self.scores["each"]
        ]
        over = self.scores["over"]
        means = [mean_sd(scores["mean"][metric], scores["sd"][metric]) for _, scores in columns.values()]
        rows.append(["all folds pooled" if over == "pooled" else "mean ± sd", *means])
        published = [self.paper_score(key, metric) for key, _ in columns.values()]
        if any(published):
            rows.append(["paper", *(MISSING if value is None else f"{value:g}" for value in published)])
        title = f"{self.metric_name[0].upper()}{self.metric_name[1:]}, {self.protocol}"
        return Table(title, ["subject" if over == "subject" else "fold", *columns], rows)

    def _by_metric(self) -> Table:
        levels, headline = self.metrics["levels"], self.metrics["headline"]["level"]
        header = ["metric", *(f"by {level}" for level in levels), f"paper, by {headline}"]
        rows = [
            [
                self.name_of(metric),
                *(mean_sd(scores["mean"][metric], scores["sd"][metric]) for scores in levels.values()),
                number(self.paper_score(headline, metric), 2),
            ]
            for metric in self.scores["mean"]
        ]
        width = len(header) - all(row[-1] == MISSING for row in rows)
        classes = self.metrics["classes"]
        note = (
            f"Positive: {classes[self.metrics['positive']]}."
            if len(classes) == 2
            else "Mean of each class against the rest."
        )
        return Table("All metrics, in percent", header[:width], [row[:width] for row in rows], note)

    def _confusion(self) -> Table:
        classes = self.metrics["classes"]
        rows = [[f"true {name}", *map(str, row)] for name, row in zip(classes, self.scores["confusion"])]
        return Table(f"Confusion by {self.metrics['headline']['level']}", ["predicted:", *classes], rows)

    def _ranking(self) -> Table | None:
        if not (scores := self.metrics.get("ranking")):
            return None
        share = scores["positive_share"]
        rows = [
            ("area under the ROC curve", scores["roc_area"], 0.5),
            ("average precision", scores["average_precision"], share),
            ("Brier score", scores["brier_score"], share * (1 - share)),
            ("calibration error", scores["calibration_error"], 0.0),
        ]
        cells = [[name, number(ours, 3), number(control, 3)] for name, ours, control in rows]
        return Table("Probabilities, folds pooled", ["score", "model", "a constant"], cells)

    def _robustness(self) -> Table | None:
        curve = self.metrics.get("robustness")
        return curve and Table(
            f"Robustness: {self.metric_name} by SNR in dB",
            ["noise", *map(str, curve["snr_db"])],
            [[kind, *map(number, scores)] for kind, scores in curve["scores"].items()],
        )

    def _early_detection(self) -> Table | None:
        curve = self.metrics.get("early_detection")
        if not curve:
            return None
        total = len(curve["scores"])
        shown = sorted({n for n in (1, 2, 3, 5, 10, 20, 30, 40, total) if n <= total})
        rows = [[str(n), number(curve["seconds"][n - 1]), number(curve["scores"][n - 1])] for n in shown]
        return Table("Early detection", ["chunks seen", "seconds", self.metric_name], rows)
