"""Seeded simulations: each 95% interval covers the truth in about 95% of trials, and each test holds its level."""

import numpy as np
import pytest
from scipy import special, stats

import eegjax
from eegjax.data.recording import Source
from eegjax.evaluation import forecasts, resampling, statistics
from eegjax.evaluation.voting import Decisions
from eegjax.tasks.forecasting import Forecast

TRIALS = 300  # A share of 5% then has a standard error of 1.3 points.


def study(random, num_subjects, metric, *, skill=None, windows=40, folds=5):
    """Simulates a model whose skill differs between subjects, so that one subject's windows are not independent."""
    skill = random.normal(1, 0.7, num_subjects) if skill is None else skill
    subjects = np.arange(num_subjects).repeat(windows)
    labels = np.arange(len(subjects)) % 2
    ictal = special.expit((2 * labels - 1) * skill[subjects] + random.normal(size=len(labels)))
    decisions = Decisions(
        subjects, 0 * subjects, labels, (ictal > 0.5).astype(int), np.column_stack([1 - ictal, ictal])
    )
    return resampling.Sample(metric, 1, decisions, units=subjects % folds, groups=subjects)


def share_covered(intervals, truth):
    return np.mean([low <= truth <= high for low, high in intervals])


ACCURACY = 100 * stats.norm.cdf(1 / np.hypot(1, 0.7))
TRUTH = {
    "accuracy": ACCURACY,
    "balanced_accuracy": ACCURACY,
    "kappa": 2 * ACCURACY - 100,
    "auc": 100 * stats.norm.cdf(2 / np.sqrt(2 + 2 * 0.7**2)),
}


@pytest.mark.parametrize(
    ("metric", "num_subjects", "folds"),
    [("accuracy", 5, 5), ("accuracy", 23, 5), ("balanced_accuracy", 10, 1), ("kappa", 10, 1), ("auc", 10, 1)],
)
def test_the_headlines_interval_covers_the_score_of_all_people(metric, num_subjects, folds):
    random = np.random.default_rng(0)
    intervals = [resampling.interval([study(random, num_subjects, metric, folds=folds)]) for _ in range(TRIALS)]
    assert 0.9 <= share_covered(intervals, TRUTH[metric]) <= 0.99


def test_the_interval_is_as_wide_as_the_records_allow_however_many_windows():
    records = np.arange(100).repeat(50)
    predicted = (records >= 80).astype(int)
    decisions = Decisions(records, 0 * records, 0 * records, predicted, np.eye(2)[predicted])
    wilson = stats.binomtest(80, 100).proportion_ci(method="wilson")
    found = resampling.interval([resampling.Sample("accuracy", 1, decisions, units=0 * records, groups=records)])
    assert found == pytest.approx(100 * np.array(wilson), abs=0.3)


def test_too_few_subjects_get_neither_an_interval_nor_a_test():
    random = np.random.default_rng(0)
    one, other = study(random, 4, "accuracy"), study(random, 4, "accuracy")
    assert np.isnan([*resampling.interval([one]), resampling.compare([one], [other]).p]).all()


@pytest.mark.parametrize("num_subjects", [6, 20])
def test_two_equally_good_models_differ_in_one_trial_in_twenty(num_subjects):
    random = np.random.default_rng(1)
    found = []
    for _ in range(TRIALS):
        shared = random.normal(1, 0.7, num_subjects)
        skills = shared + random.normal(0, 0.3, (2, num_subjects))
        found.append(resampling.compare(*([study(random, num_subjects, "accuracy", skill=each)] for each in skills)))
    assert 0.02 <= np.mean([each.p < 0.05 for each in found]) <= 0.08
    assert [each.p < 0.05 for each in found] == [not each.low <= 0 <= each.high for each in found]


def test_a_paired_difference_of_means_is_students_test():
    random = np.random.default_rng(2)
    one, other = (study(random, 12, "accuracy", folds=12) for _ in range(2))
    scores = [100 * (each.decisions.label == each.decisions.predicted).reshape(12, -1).mean(1) for each in (one, other)]
    assert resampling.compare([one], [other]).p == pytest.approx(stats.ttest_rel(*scores).pvalue)


def test_the_interval_of_a_mean_over_subjects_covers():
    random = np.random.default_rng(3)
    sensitivities = 100 * random.binomial(4, random.beta(3, 1, (TRIALS, 12))) / 4
    assert 0.92 <= share_covered(map(statistics.mean_interval, sensitivities), 75) <= 0.99


@pytest.mark.parametrize("shape", [np.inf, 2], ids=["alike", "unlike"])
def test_the_interval_of_false_alarms_covers_when_people_differ_too(shape):
    random = np.random.default_rng(4)
    hours = random.uniform(5, 20, 20)
    rates = np.ones((TRIALS, 20)) if shape == np.inf else random.gamma(shape, 1 / shape, (TRIALS, 20))
    intervals = [statistics.count_interval(counts, hours) for counts in random.poisson(rates * hours / 2)]
    assert 0.92 <= share_covered(intervals, hours.sum() / 2) <= 0.99


def test_holms_correction_and_kruskal_wallis_hold_their_level():
    random = np.random.default_rng(5)
    any_found = [statistics.holm(chances).min() < 0.05 for chances in random.random((TRIALS, 10))]
    assert 0.02 <= np.mean(any_found) <= 0.08
    chances = [statistics.kruskal_wallis(scores)[1] for scores in random.normal(size=(TRIALS, 3, 10))]
    assert 0.02 <= np.mean(np.array(chances) < 0.05) <= 0.08


@pytest.mark.parametrize("minutes", [60, 1440], ids=["short recordings", "whole days"])
def test_a_coin_beats_chance_no_more_often_than_it_should_and_a_seer_does(minutes, monkeypatch):
    monkeypatch.setattr(forecasts, "_SHIFTS", 39)
    random = np.random.default_rng(6)
    times = np.arange(60, 60 * minutes, 60.0)

    def p_value(alarms_of):
        records = []
        for number in range(8):
            events = [(onset, 30) for onset in np.sort(random.uniform(2400, times[-1], 1 + minutes // 500))]
            signal = np.zeros((60 * minutes, 1), np.float32)
            records.append(Source.of(eegjax.Recording(signal, 1, ["C3"], events, f"r{number}", f"s{number % 4}")))
        alarms = [forecasts.Alarms(record, times, alarms_of(record)) for record in records]
        return forecasts.forecast_scores(Forecast(horizon=600, lead=60, gap=300), alarms, 60)["pooled"]["p_value"]

    def coin(record):
        return random.random(len(times)) < {"s0": 0.2, "s1": 0.01}.get(record.subject, 0.05)

    def seer(record):
        return np.any([np.abs(event.onset - 300 - times) < 60 for event in record.events], axis=0)

    assert np.mean([p_value(coin) <= 0.05 for _ in range(60)]) <= 0.1
    assert p_value(seer) <= 0.05
