"""A finished run as its scores, and as the sentences that describe it, for both the terminal and the page."""

import dataclasses
import functools
import re
from pathlib import Path
from typing import Any

from eegjax.data.channels import MONTAGES
from eegjax.errors import count_of, short_list
from eegjax.evaluation.metrics import METRIC_NAMES
from eegjax.evaluation.rows import PAPER, all_rows
from eegjax.evaluation.scores import Score, select
from eegjax.reporting.score_tables import CANNOT_MEASURE, cannot_measure, cell, interval_text, summaries
from eegjax.reporting.table import MISSING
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
        return f"{self.model_title} on {self.metrics['data']}"

    @property
    def model_title(self) -> str:
        return self.metadata.get("title") or f"{self.config['name']} ({self.config['recipe']} recipe)"

    @functools.cached_property
    def rows(self) -> list[Score]:
        """Every score of the run, with the headline first. Each says what it is of, and what a reader must know."""
        rows = all_rows(self.metrics)
        own = len(rows) - len(self.metrics.get("own_scores", ()))
        published = {} if self.config["data"]["shuffle_labels"] or not rows else self.config["paper"]["scores"]
        papers = [
            Score(metric, value, level=level, model=PAPER, caveat=f"The paper is {self.config['paper']['citation']}.")
            for level, values in published.items()
            for metric, value in values.items()
        ]
        common = {"task": " / ".join(self.metrics["classes"]), "data": self.metrics["data"], "split": self.protocol}
        cautions = dict.fromkeys(("event", "second"), CANNOT_MEASURE) if cannot_measure(rows[:own]) else {}

        def described(row: Score) -> Score:
            return row._replace(
                **{name: getattr(row, name) or value for name, value in common.items()},
                left_out=f"{self._left_out} {row.left_out}".strip(),
                caveat=" ".join(filter(None, (self._caveat, row.caveat, cautions.get(row.level)))),
            )

        return [*map(described, rows[:own]), *papers, *map(described, rows[own:])]

    @property
    def built_in_scores(self) -> list[Score]:
        """The rows without those of the user's evaluators."""
        return self.rows[: len(self.rows) - len(self.metrics.get("own_scores", ()))]

    @property
    def headline_score(self) -> Score:
        return self.rows[0]

    @property
    def remarks(self) -> str:
        return f"{self._left_out} {self._caveat}".strip()

    @functools.cached_property
    def _left_out(self) -> str:
        failed = [name for name in self.metrics["failed"] if name.startswith("fold")]
        lost = f"{len(failed)} of {count_of(len(failed) + self.metrics['folds'], 'fold')} failed." if failed else ""
        return f"{lost} {self.metadata.get('evaluated', {}).get('left_out', '')}".strip()

    @functools.cached_property
    def _caveat(self) -> str:
        caveats = {
            "SIMULATED data.": self.metrics["simulated"],
            "LEAK: test data reached training.": self.leaks,
            "A split by window inflates scores.": self.config["split"]["group"] == "window",
            "Smoke run.": self.config["recipe"] == "smoke",
        }
        return " ".join(text for text, applies in caveats.items() if applies)

    @property
    def scored(self) -> bool:
        return "headline" in self.metrics

    @property
    def own_learner(self) -> str | None:
        """The name of the user's own learner, if the run has one."""
        return self.config.get("learner", {}).get("function")

    @property
    def leaks(self) -> list[str]:
        return [note for note in self.metrics["notes"] if note.startswith("LEAK")]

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
        return metric if self.is_own_metric(metric) else METRIC_NAMES[metric]

    def is_own_metric(self, metric: str) -> bool:
        return f"eval.extra_metrics.{metric}" in self.metadata.get("code", {}) or metric not in METRIC_NAMES

    @property
    def protocol(self) -> str:
        """Describes the split and anything else that decides what the scores mean, as in "10 folds by record"."""
        split = self.config["split"]
        evaluation = self.config["eval"]
        if given := self.metadata.get("evaluated", {}).get("split"):
            scheme = given
        elif split.get("table"):
            scheme = f"the folds of {Path(split['table']).name}"
        elif split["scheme"] == "predefined":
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
        return next((row.value for row in select(self.rows, model=PAPER, level=level, metric=metric)), None)

    def caution(self) -> str | None:
        """Returns a warning that must be read before any score, if there is one."""
        return cannot_measure(self.built_in_scores)

    def headline(self) -> str:
        if not self.scored and self.own_learner and self.metrics["models"]:
            return f"Trained {count_of(len(self.metrics['models']), 'fold')} on {self.metrics['data']}, without scores."
        if not self.scored:
            return "No fold finished, so there is no score."
        score = self.headline_score
        text = f"{self.metric_name} by {score.level}: {cell(score)} on {score.data}"
        if interval_text(score) != MISSING:
            text += f" (95% interval {interval_text(score)}, resampled by {score.unit})"
        paper = self.paper_score(score.level, score.metric)
        sentences = [f"{text[0].upper()}{text[1:]}.", score.left_out, score.caveat]
        return " ".join(filter(None, [*sentences, "" if paper is None else f"The paper reports {paper:g}."]))

    def statements(self) -> list[str]:
        """Returns the sentences that a reader needs in order to judge the scores."""
        config, metrics = self.config, self.metrics
        lines = [f"{name} failed and has no score: {reason}." for name, reason in metrics["failed"].items()]
        lines += summaries(self.built_in_scores)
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


def setting_of(name: str) -> dict[str, str]:
    """Parses the name of a sweep's point into its keys and values."""
    first, *words = re.split(r"(?:^|, )(seed|\w+\.[\w.\[\]]+)=", name)
    return {} if first else dict(zip(words[::2], words[1::2]))
