"""Measures how long a user waits for small things, and whether a run's memory grows, on SIMULATED data.

python -m benchmarks.latency
"""

import tempfile
from pathlib import Path

import numpy as np

import eegjax
from benchmarks.measure import median_and_range, process_usage, timed
from eegjax.evaluation.voting import majority_vote
from eegjax.reporting.table import Table


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def run(workdir: str, config: str, *settings: str) -> tuple[float, float]:
            flags = [f"--config.{setting}" for setting in ("data.simulated=True", *settings)]
            return process_usage("-m", "eegjax", "run", f"--config={config}", *flags, f"--workdir={folder / workdir}")

        helps = [process_usage("-m", "eegjax", "--help").seconds for _ in range(5)]
        _, *smokes = (run(f"smoke{index}", "ullah_p1dcnn:smoke") for index in range(4))
        rows = [
            ["eegjax --help, s", median_and_range(helps)],
            ["warm P-1D-CNN :smoke run, s", median_and_range([seconds for seconds, _ in smokes])],
            ["its peak GB: 2 folds of 200 steps", f"{smokes[-1][1]:.2f}"],
            ["2 folds of 10,000 steps", f"{run('steps', 'ullah_p1dcnn:smoke', 'train.steps=10000')[1]:.2f}"],
            ["40 folds of 200 steps", f"{run('folds', 'ullah_p1dcnn:smoke', 'split.folds=40')[1]:.2f}"],
        ]
        run("mlp", "birjandtalab_mlp:smoke", "data.montage=chbmit23")
        rows.append(["a streamed second of 23 channels through the MLP, ms", _stream(folder / "mlp")])
        rows.append(["a P-1D-CNN vote on 1,024 samples, ms", _vote(folder / "smoke0")])
    print(Table("Median and range, on SIMULATED data", ["what", "measured"], rows).markdown())


def _stream(run: Path) -> str:
    detector = eegjax.load_detector(run / "models/fold-000.npz")
    detector.hop = 1.0  # Every second that is timed then holds a decision.
    stream = detector.stream()
    second = np.random.default_rng(0).normal(0, 50, (256, 23))
    return median_and_range(timed(lambda: stream.push(second), 520)[20:], 1e3)


def _vote(run: Path) -> str:
    detector = eegjax.load_detector(run / "models/fold-000.npz")
    piece = np.random.default_rng(0).normal(0, 50, (1024, 1))

    def decide() -> np.ndarray:
        return majority_vote(detector.predict(np.stack([piece[start : start + 512] for start in (0, 256, 512)])))

    return median_and_range(timed(decide, 2020)[20:], 1e3)


if __name__ == "__main__":
    main()
