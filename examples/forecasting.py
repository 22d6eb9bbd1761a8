"""Forecasts seizures on SIMULATED EEG, in which a faint rhythm is planted before each one.

    python examples/forecasting.py

Real seizures give no such signal. Always compare a forecaster with the random one that its report shows.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import eegjax

FS = 64


def simulate_nights() -> Iterator[eegjax.Recording]:
    """Yields ten minutes of noise with one seizure, and a rhythm of 20 Hz in the 70 s before it."""
    random = np.random.default_rng(0)
    time = np.arange(600 * FS) / FS
    for number in range(12):
        onset = int(random.integers(200, 500))
        is_before = (time >= onset - 70) & (time < onset)
        rhythm = 20 * is_before * np.sin(2 * np.pi * 20 * time)
        signal = random.normal(0, 20, (len(time), 2)) + rhythm[:, None]
        yield eegjax.Recording(signal, FS, ["C3", "C4"], [eegjax.Event(onset, 20)], name=f"night{number}")


with tempfile.TemporaryDirectory() as folder:
    store = Path(folder, "forecast.h5")
    eegjax.write_store(store, simulate_nights(), title="SIMULATED nights")
    overrides = {
        "data.path": store,
        # The question is whether a seizure will begin between 10 and 70 s from now.
        "labels.function": "preictal",
        "labels.lead": 10,
        "labels.horizon": 60,
        "labels.gap": 60,
        "window.length": 4,
        "split.per_subject": False,
        "train.steps": 200,
        "eval.metric": "auc",
    }
    metrics = eegjax.run(eegjax.load_config("birjandtalab_mlp:smoke", overrides))

scores = metrics["forecasts"]["pooled"]
print(f"On {metrics['data']}, {scores['forecast']} of {scores['seizures']} seizures were forecast.")
print(f"There were {scores['false_forecasts_per_hour']:.1f} false forecasts an hour.")
print(f"The same alarms, shifted in time, would forecast {scores['random_sensitivity']:.0f}%.")
print(f"Area under the ROC curve: {metrics['headline']['mean']:.1f}")
