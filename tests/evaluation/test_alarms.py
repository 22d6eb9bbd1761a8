import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import eegjax
from eegjax.data.channels import MONTAGES
from eegjax.evaluation.alarms import Alarm, AlarmRules, spans_of

pytestmark = pytest.mark.usefixtures("quiet")
SITES = sorted({site for pair in MONTAGES["bipolar18"] for site in pair.split("-")})


def step_by_step(smoothed, allowed, rules, hop):
    on, begins, high, last_on, state = [], [], 0, -np.inf, False
    for place, (value, may) in enumerate(zip(smoothed, allowed)):
        high = high + 1 if may and value >= rules.threshold else 0
        holds = may and value >= rules.threshold * (1 - rules.hysteresis)
        state = holds and (state or (high > 0 and (high - 1) * hop >= rules.least_duration))
        on.append(state)
        begins.append(state and (place - last_on - 1) * hop > rules.merge)
        last_on = place if state else last_on
    return on, begins


@pytest.mark.parametrize("seed", range(40))
def test_alarms_follow_their_rules_in_any_chunking(seed):
    random = np.random.default_rng(seed)
    rules = AlarmRules(0.55, random.choice([0, 0.2]), random.choice([0, 2, 5]), random.choice([0, 2, 9]))
    smoothed, allowed = np.convolve(random.random(203), np.ones(4) / 4, "valid"), random.random(200) > 0.03
    alarm, cuts = Alarm(rules, 2), np.sort(random.integers(0, 200, 30))
    parts = list(map(alarm.follow, np.split(smoothed, cuts), np.split(allowed, cuts)))
    assert_array_equal(list(map(np.concatenate, zip(*parts))), step_by_step(smoothed, allowed, rules, 2))


def test_events_worked_by_hand():
    smoothed = np.array([0, 0.9, 0, 0.9, 0.9, 0.5, 0.1, 0.9, 0.9, 0, 0, 0, 0.9, 0.9])
    flags = Alarm(AlarmRules(0.8, hysteresis=0.5, least_duration=1, merge=2), 1).follow(smoothed, smoothed >= 0)
    assert [span.event for span in spans_of(np.arange(14.0), *flags, 0, 15)] == [(4, 5), (13, 2)]


@pytest.fixture
def eager():
    """`pretrained`, with an alarm wherever one may be."""
    detector = eegjax.load_detector("pretrained")
    detector.threshold, detector.least_duration, detector.merge, detector.hysteresis = 0, 0, 0, 0
    return detector


@pytest.fixture
def noise():
    return eegjax.Recording(np.random.default_rng(0).normal(0, 30, (200 * 250, len(SITES))), 250, SITES)


def test_no_alarm_before_the_smoothing_is_filled_nor_at_a_gaps_edge(eager, noise):
    first = eager.window / eager.fs + (eager.smoothing - 1) * eager.hop
    found = eager.detect(dataclasses.replace(noise, gaps=[(60, 100)]))
    assert [(event.onset, event.offset) for event in found.events] == [(first, 60), (100 + first, 200)]


@pytest.mark.parametrize("fault", ["flat", "clipped", "padded"])
def test_no_alarm_from_a_stuck_stretch(eager, noise, fault):
    signal, stretch = noise.signal.copy(), slice(100 * 250, None if fault == "padded" else 140 * 250)
    swing = 5000 * np.sin(np.arange(len(signal[stretch]))[:, None] / 20 + np.arange(len(SITES)))
    signal[stretch] = {"flat": 17.0, "padded": 0.0, "clipped": np.clip(signal[stretch] + swing, -800, 800)}[fault]
    found = eager.detect(dataclasses.replace(noise, signal=signal))
    last = 200 if fault == "padded" else 140 + eager.window / eager.fs - eager.hop
    assert not found.allowed[(found.times > 101) & (found.times <= last)].any()
    assert found.allowed[(found.times > 30) & (found.times <= 100)].all()


@pytest.mark.slow
def test_a_stream_equals_the_file_with_every_rule(noise):
    detector, random = eegjax.load_detector("pretrained"), np.random.default_rng(1)
    signal = noise.signal + 30_000
    signal[9000:12000, :12] = 5
    recording = dataclasses.replace(noise, signal=signal)
    detector.threshold = float(np.percentile(detector.detect(recording).smoothed, 60))
    detector.hysteresis, detector.least_duration, detector.merge = 0.1, 2, 6
    found, stream = detector.detect(recording), detector.stream(250, SITES)
    updates = [*map(stream.push, np.split(signal, np.sort(random.integers(0, len(signal), 60)))), stream.close()]
    assert_allclose(np.concatenate([update.smoothed for update in updates]), found.smoothed, atol=1e-4)
    assert_array_equal(np.concatenate([update.allowed for update in updates]), found.allowed)
    assert len(found.events) > 1
    assert_allclose(np.concatenate([update.onsets for update in updates]), [e.onset for e in found.events], atol=1)
