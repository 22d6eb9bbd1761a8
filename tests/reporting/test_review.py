import datetime
import os
import shutil

import numpy as np
import pytest

import eegjax
from eegjax.data.recording import Source
from eegjax.reporting.review import Review, write_review

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quiet")]
NAME = "a <b>&#1 <script>"


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("needs chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        # Chromium cannot start its sandbox as root.
        yield playwright.chromium.launch(executable_path=program, chromium_sandbox=os.geteuid() != 0)


@pytest.fixture
def page(browser):
    context, faults = browser.new_context(offline=True), []
    page = context.new_page()
    page.on("pageerror", faults.append)
    page.on("request", lambda request: request.url.startswith(("file:", "blob:")) or faults.append(request.url))
    yield page
    context.close()
    assert not faults


def review_of(source, events):
    times = np.arange(8, source.duration, 2.0)
    return Review(
        title="x",
        notes=[],
        source=source,
        times=times,
        smoothed=np.zeros(len(times)),
        allowed=times > 0,
        threshold=0.5,
        events=[eegjax.Event(*event) for event in events],
        confidences=np.linspace(0.6, 0.9, len(events)).tolist(),
        save_as="x_events.tsv",
    )


def test_verdicts_by_keyboard_become_labels_that_prepare_reads(page, tmp_path, write_edf, command):
    path = write_edf(tmp_path / "eeg/x.edf", ("C3", "</script>"), start=datetime.datetime(2020, 1, 1, 23, 59, 30))
    source = Source.of(eegjax.read_recording(path))
    write_review(tmp_path / "x.html", review_of(source, [(12, 10), (41, 15), (95, 10)]))
    page.goto((tmp_path / "x.html").as_uri())
    assert page.locator("#rows td:first-child").all_inner_texts() == ["00:01:05 +1 d", "00:00:11 +1 d", "23:59:42"]

    first_picture = page.locator("#traces").screenshot()
    page.keyboard.press("ArrowLeft")
    assert page.inner_text("#place").startswith("80 s")
    assert page.locator("#traces").screenshot() != first_picture
    page.locator("#traces").click()
    for key in ("b", "a", "ArrowDown", "r", "ArrowDown", "a"):
        page.keyboard.press(key)
    page.fill("#offset", "30.5")
    page.keyboard.press("Enter")
    page.reload()
    assert page.inner_text("#summary") == "2 accepted, 1 rejected, 0 undecided"
    with page.expect_download() as download:
        page.keyboard.press("s")
    download.value.save_as(tmp_path / "eeg" / download.value.suggested_filename)

    assert command("prepare", "edf", tmp_path / "eeg", f"--out={tmp_path / 's.h5'}")[0] == 0
    first, second = eegjax.open_store(tmp_path / "s.h5").records[0].events
    assert first == (12, 18.5)
    assert 84 < second.onset < 86
    assert second.offset == pytest.approx(105)


def test_the_index_leads_to_each_page_and_names_stay_text(page, tmp_path, write_edf, command):
    for name in (NAME, "quiet"):
        write_edf(tmp_path / f"eeg/{name}.edf", fs=64, marks=[(30, 20, "seizure")] if name == NAME else ())
    assert command("detect", "pretrained", tmp_path / "eeg", f"--out={tmp_path / 'found'}")[0] == 0
    for name, rows in ((NAME, ["marked"]), ("quiet", [])):
        page.goto((tmp_path / "found/index.html").as_uri())
        page.get_by_role("link", name=name, exact=True).click()
        assert page.inner_text("h1") == name
        assert page.locator("#rows td:nth-child(3)").all_inner_texts() == rows


def test_a_day_full_of_events_stays_under_20_mb(tmp_path):
    noise = np.random.default_rng(0).normal(0, 30, (20 * 128, 23)).astype("f")
    day = Source(
        name="day",
        fs=128.0,
        channels=tuple(f"channel {number}" for number in range(23)),
        samples=86_400 * 128,
        read=lambda start, stop: noise[: stop - start],
    )
    write_review(tmp_path / "x.html", review_of(day, [(onset, 60) for onset in range(50, 86_000, 100)]))
    assert 10e6 < (tmp_path / "x.html").stat().st_size < 20e6
