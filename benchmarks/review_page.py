"""Measures what the review page's EEG costs, and how soon any second of it is shown, on 24 h of SIMULATED EDF.

python -m benchmarks.review_page        (needs Chromium, and 2 GB of temporary disk)
"""

import os
import shutil
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.long_recordings import repeat_edf
from benchmarks.measure import process_usage
from eegjax.reporting.table import Table

_HOURS = 24
_JUMPS = 50
_AFTER_NEXT_PAINT = "new Promise(done => requestAnimationFrame(() => setTimeout(done)))"


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        out = folder / "found"
        process_usage("-m", "eegjax", "prepare", "simulated", "chbmit", "--subjects=1", f"--out={folder / 'raw'}")
        repeat_edf(folder / "raw/chb01/chb01_01.edf", folder / "day.edf", _HOURS)
        detect = ("-m", "eegjax", "detect", "pretrained", folder / "day.edf", "--look_ahead", f"--out={out}")
        # This fills the cache of compiled programs.
        process_usage("-m", "eegjax", "detect", "pretrained", folder / "raw/chb01/chb01_01.edf", f"--out={out}")
        for flag in ("--eeg=none", "--eeg=events", "--eeg=all", "--threshold=0.5"):
            if flag != "--threshold=0.5":  # That one finds the EEG of the command before it.
                shutil.rmtree(out)
            seconds, gigabytes = process_usage(*detect, flag)
            megabytes = sum(path.stat().st_size for path in out.rglob("*") if path.is_file()) / 1e6
            rows.append([flag, f"{seconds:.1f}", f"{megabytes:.0f}", f"{gigabytes:.2f}"])
        title = (
            f"detect on {_HOURS} h of SIMULATED EEG, an EDF file of {(folder / 'day.edf').stat().st_size / 1e6:.0f} MB"
        )
        print(Table(title, ["flag", "seconds", "MB written", "peak GB"], rows).markdown())
        print(_time_to_show(out / "day_review.html").markdown())


def _time_to_show(path: Path) -> Table:
    """Times opening the page, and jumps to random seconds from the press of Enter until the EEG is painted."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        # Chromium cannot start its sandbox as root.
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), chromium_sandbox=os.geteuid() != 0
        )
        page = browser.new_context(offline=True, viewport={"width": 1366, "height": 650}).new_page()

        def seconds_until_shown(start: float) -> float:
            page.wait_for_function("document.getElementById('traces').ariaBusy === 'false'")
            page.evaluate(_AFTER_NEXT_PAINT)
            return time.perf_counter() - start

        start = time.perf_counter()
        page.goto(path.as_uri())
        rows = [["opening the page", f"{seconds_until_shown(start):.2f}", ""]]
        for length in ("10", "60"):
            page.select_option("#pageSeconds", length)
            waits = []
            for second in np.random.default_rng(int(length)).integers(0, _HOURS * 3600, _JUMPS):
                page.fill("#go", str(second))
                start = time.perf_counter()
                page.keyboard.press("Enter")
                waits.append(seconds_until_shown(start))
            rows.append([f"a jump, with {length} s on a page", f"{statistics.median(waits):.2f}", f"{max(waits):.2f}"])
    return Table("Seconds until the EEG is shown in Chromium", ["step", "median", "longest"], rows)


if __name__ == "__main__":
    main()
