"""Plots which samples of a window move a trained model towards "seizure", by the gradient of its log odds.

python examples/saliency.py [STORE]
"""

import sys

import jax
import numpy as np
from matplotlib.figure import Figure

import eegjax

data = {"data.path": sys.argv[1]} if len(sys.argv) > 1 else {"data.simulated": True}
config = eegjax.load_config("ullah_p1dcnn:smoke", {**data, "split.max_folds": 1})
metrics = eegjax.run(config)
detector = eegjax.load_detector(metrics["workdir"])
seizure = metrics["positive"]

test = next(eegjax.folds(config)).test
window = test.x[test.y == seizure][0]


def log_odds(window: jax.Array) -> jax.Array:
    logits = detector.apply(window[None])[0]
    return logits[seizure] - jax.nn.logsumexp(logits.at[seizure].set(-np.inf))


saliency = np.abs(jax.grad(log_odds)(window))
seconds = np.arange(detector.window) / detector.fs
figure = Figure((9, 4), layout="constrained")
above, below = figure.subplots(2, sharex=True)
above.plot(seconds, window[:, 0], linewidth=0.8)
above.set(title=f"A test window of {metrics['data']}", ylabel="µV")
below.fill_between(seconds, saliency[:, 0])
below.set(xlabel="seconds", ylabel="log odds per µV")
figure.savefig("saliency.png")
print("Wrote saliency.png. The layers are", ", ".join(detector.activations(window[None])))
