"""Tells two types of seizure from each other and from background, on SIMULATED EEG.

    python examples/seizure_types.py

With real data, the types come from the label table, the BIDS events files or the TUSZ files.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import eegjax

FS = 128
RHYTHM_HZ = {"absence": 3, "focal": 7}


def simulate_nights() -> Iterator[eegjax.Recording]:
    """Yields noise with one seizure of each type. A focal seizure shows on one channel, and an absence on both."""
    random = np.random.default_rng(0)
    time = np.arange(120 * FS) / FS
    events = [eegjax.Event(20, 20, label="focal"), eegjax.Event(80, 12, label="absence")]
    for number in range(6):
        signal = random.normal(0, 20, (len(time), 2))
        for event in events:
            is_inside = (time >= event.onset) & (time < event.offset)
            rhythm = 40 * is_inside * np.sin(2 * np.pi * RHYTHM_HZ[str(event.label)] * time)
            signal += np.outer(rhythm, [1, 0] if event.label == "focal" else [1, 1])
        yield eegjax.Recording(signal, FS, ["C3", "C4"], events, name=f"night{number}")


with tempfile.TemporaryDirectory() as folder:
    store = Path(folder, "types.h5")
    eegjax.write_store(store, simulate_nights(), title="SIMULATED seizure types")
    overrides = {
        "data.path": store,
        "labels.function": "event_types",
        "window.length": 2,
        "split.per_subject": False,
        "train.steps": 200,
        "eval.metric": "kappa",
    }
    metrics = eegjax.run(eegjax.load_config("birjandtalab_mlp:smoke", overrides))
print(f"Classes: {', '.join(metrics['classes'])}")
print(f"Cohen's kappa on {metrics['data']}: {metrics['headline']['mean']:.1f}")
