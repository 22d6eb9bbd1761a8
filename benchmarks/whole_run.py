"""A whole run from a cold start, beside the same command at an earlier commit. Needs a git checkout.

python -m benchmarks.whole_run CHBMIT_FOLDER [--against=639cb86] [--config=best] [--config.KEY=VALUE]

Other flags go to a further run of this checkout.
"""

import argparse
import contextlib
import io
import json
import os
import subprocess
import tarfile
import tempfile
from pathlib import Path

from benchmarks.measure import process_usage
from eegjax.reporting.table import Table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("data", type=Path)
    parser.add_argument("--against", default="639cb86")
    parser.add_argument("--config", default="best")
    arguments, others = parser.parse_known_args()
    data, checkout = arguments.data.absolute(), Path(__file__).parents[1]
    rows: list[list[str]] = []
    times: list[float] = []
    with tempfile.TemporaryDirectory() as name:
        earlier = _extracted(checkout, arguments.against, Path(name, "code"))
        runs: list[tuple[str, Path, list[str]]] = [(arguments.against, earlier, []), ("this checkout", checkout, [])]
        for label, code, own in [*runs, (" ".join(others), checkout, others)] if others else runs:
            folder = Path(name, str(len(rows)))
            os.environ["EEGJAX_CACHE"] = str(folder / "cache")
            flags = (f"--config={arguments.config}", f"--config.data.path={data}", f"--workdir={folder / 'run'}")
            with contextlib.chdir(code):
                seconds, gigabytes = process_usage("-m", "eegjax", "run", *flags, *own)
            metrics = json.loads((folder / "run/metrics.json").read_text())
            times.append(seconds)
            score = f"{metrics['headline']['mean']:.1f}"
            rows.append([label, f"{seconds:.0f}", f"{times[0] / seconds:.1f}×", f"{gigabytes:.1f}", score])
    header = ["code", "seconds", "speed-up", "peak GB", metrics["headline"]["metric"]]
    print(Table(f"{arguments.config} on {metrics['data']}", header, rows).markdown())


def _extracted(checkout: Path, commit: str, folder: Path) -> Path:
    words = ["git", "archive", commit, "eegjax", "experiments"]
    archive = subprocess.run(words, cwd=checkout, stdout=subprocess.PIPE, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    (folder / "experiments").rename(folder / "eegjax/experiments")  # as installing does
    return folder


if __name__ == "__main__":
    main()
