import numpy as np
import pytest
from sklearn import metrics

from eegjax import Event
from eegjax.evaluation.events import count_events, event_scores
from eegjax.evaluation.metrics import confusion_matrix, confusion_metrics, resampled_metric
from eegjax.evaluation.statistics import kruskal_wallis
from eegjax.evaluation.validation import best_threshold
from eegjax.evaluation.voting import Decisions, decide, majority_vote


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("classes", "positive"), [(2, 0), (2, 1), (5, 4)])
def test_metrics_equal_scikit_learns(classes, positive, seed):
    labels, predicted = np.random.default_rng(seed).integers(0, classes, (2, 60))
    scores = confusion_metrics(confusion_matrix(labels, predicted, classes), positive)
    chosen = [positive] if classes == 2 else range(classes)
    precision, recall, f, _ = metrics.precision_recall_fscore_support(labels, predicted, labels=chosen, average="macro")
    specificity = np.mean([metrics.recall_score(labels != c, predicted != c) for c in chosen])
    accuracies = [metrics.accuracy_score(labels, predicted), metrics.balanced_accuracy_score(labels, predicted)]
    expected = [*accuracies, recall, specificity, precision, f, np.sqrt(recall * specificity)]
    assert list(scores.values()) == pytest.approx(100 * np.array(expected))


def test_the_majority_wins_and_a_tie_goes_to_the_mean():
    assert majority_vote(np.array([[0.51, 0.49], [0.51, 0.49], [0.0, 1.0]])) == 0
    assert majority_vote(np.array([[0.4, 0.3, 0.3], [0.1, 0.8, 0.1], [0.3, 0.3, 0.4]])) == 1
    assert majority_vote(np.array([[0.45, 0.11, 0.44], [0.1, 0.46, 0.44]])) == 1


def test_a_record_is_the_mean_of_its_windows():
    probabilities = np.array([[[0.6, 0.4]], [[0.0, 1.0]], [[0.9, 0.1]]])
    decisions = decide("record", np.array([3, 3, 7]), np.array([[0], [5], [0]]), np.array([1, 1, 0]), probabilities)
    assert (decisions.record.tolist(), decisions.predicted.tolist()) == ([3, 7], [1, 0])


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("seed", range(3))
def test_auc_average_precision_and_kappa_equal_scikit_learns_under_any_weights(classes, seed):
    random = np.random.default_rng(seed)
    labels = np.arange(200) % classes
    scores = (np.eye(classes)[labels] + random.normal(size=(200, classes))).round(1)  # Rounding makes ties.
    groups = random.integers(20, size=200)
    weights = random.integers(0, 4, (3, 20))
    decisions = Decisions(groups, groups, labels, scores.argmax(1), scores)
    truth, ranked = (labels == 0, scores[:, 0]) if classes == 2 else (np.eye(classes)[labels], scores)
    references = {
        "auc": lambda weight: metrics.roc_auc_score(truth, ranked, sample_weight=weight),
        "average_precision": lambda weight: metrics.average_precision_score(truth, ranked, sample_weight=weight),
        "kappa": lambda weight: metrics.cohen_kappa_score(labels, decisions.predicted, sample_weight=weight),
    }
    for name, reference in references.items():
        expected = [100 * reference(row[groups]) for row in weights]
        assert resampled_metric(name, decisions, 0, groups, weights) == pytest.approx(expected)


def test_kruskal_wallis():
    assert kruskal_wallis([[1, 2, 3], [4, 5, 6]])[0] == pytest.approx(27 / 7)
    assert kruskal_wallis([[100, 100], [100, 100]]) == (0, 1)
    assert kruskal_wallis([[1], [2, 3]]) is None


def test_event_scores_worked_by_hand():
    marked = [Event(100, 50), Event(1000, 20), Event(2000, 30)]
    found = [Event(108, 10), Event(500, 5), Event(520, 5), Event(1990, 5)]  # the middle two merge
    scores = event_scores(
        [
            count_events("a", marked, found, 3600),
            count_events("a", [], [], 3600),
            count_events("b", marked[:1], [], 600),
        ]
    )
    a = scores["subjects"]["a"]
    assert (a["detected"], a["seizures"], a["false_alarms_per_day"], a["median_delay"]) == (2, 3, 12, -1)
    assert a["background_in_alarm"] == pytest.approx(100 * 15 / (7100 - 3 * 60))
    assert (a["precision"], a["f1"]) == pytest.approx((200 / 3, 200 / 3))
    assert (scores["mean"]["sensitivity"], scores["pooled"]["sensitivity"]) == pytest.approx((100 / 3, 50))


def test_a_long_seizure_has_one_delay():
    counts = count_events("a", [Event(100, 700)], [Event(110, 690)], 3600)
    assert (counts.seizures, counts.delays) == (3, [10])


def test_the_threshold_is_the_best_one_nearest_to_a_half():
    ictal = np.array([False, False, True, True])
    assert best_threshold(np.array([0.0, 0.1, 0.9, 1.0]), ictal, np.ones(4)) == 0.5
    assert best_threshold(np.array([0.0, 0.72, 0.9, 1.0]), ictal, np.ones(4)) == 0.75
