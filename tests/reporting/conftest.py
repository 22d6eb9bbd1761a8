import csv
import io
import os
import shutil

import numpy as np
import pytest

import eegjax
from eegjax.data.recording import Source
from eegjax.reporting.review import Review, write_review
from eegjax.reporting.review_signal import EegChoice


class Reviewer:
    """Uses a review page as a person does, and reads only what is on its screen or in its saved file."""

    def __init__(self, page):
        self.page = page

    def open(self, path, times="seconds"):
        self.page.goto(path.as_uri())
        if times:
            self.page.select_option("#timeStyle", times)
        return self.wait()

    def wait(self):
        self.page.wait_for_selector("#traces[aria-busy=false]")
        return self

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)

    def click(self, selector):
        """Clicks where the element is now. Unlike Playwright's own click, this does not try again if it misses."""
        box = self.page.locator(selector).bounding_box()
        self.page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)

    def select(self, row):
        self.page.locator("#rows tr").nth(row).scroll_into_view_if_needed()
        self.click(f"#rows tr:nth-child({row + 1})")

    def type(self, field, text):
        self.click(field)
        self.press("Control+a")
        self.page.keyboard.insert_text(str(text))

    def go_to(self, time):
        self.type("#go", time)
        self.press("Enter")
        return self.wait()

    def point(self, seconds):
        """Returns the place on the screen of a time on the current page."""
        box = self.page.locator("#traces").bounding_box()
        return box["x"] + self.page.evaluate("seconds => traces.axis.x(seconds)", seconds), box["y"] + 100

    def drag(self, start, end):
        self.page.mouse.move(*self.point(start))
        self.page.mouse.down()
        self.page.mouse.move(*self.point(end), steps=2)
        self.page.mouse.up()

    def finish(self):
        self.press("f")
        if self.page.is_visible("#question"):
            self.press("Enter")

    def listed(self):
        """Returns each row as (onset, end, confidence or origin, verdict, type)."""
        rows = self.page.evaluate(
            "[...document.querySelectorAll('#rows tr')].map(r => [...r.cells].map(c => c.innerText))"
        )
        return [
            (float(onset[:-2]), round(float(onset[:-2]) + float(length[:-2]), 2), origin, *verdict.partition("\n")[::2])
            for onset, length, origin, verdict in rows
        ]

    def save(self, folder=None):
        """Saves, checks the file against the screen, and returns its rows as (onset, end, eventType)."""
        with self.page.expect_download() as download:
            self.click("#save")
        if folder:
            download.value.save_as(folder / download.value.suggested_filename)
        table = list(csv.DictReader(io.StringIO(download.value.path().read_text(encoding="utf-8")), delimiter="\t"))
        rows = [
            (float(row["onset"]), round(float(row["onset"]) + float(row["duration"]), 2), row["eventType"])
            for row in table
        ]
        codes = self.page.evaluate(
            "Object.fromEntries([...document.querySelectorAll('#type option')].map(o => [o.text, o.value]))"
        )
        accepted = [
            (onset, end, codes.get(kind, "")) for onset, end, _, verdict, kind in self.listed() if verdict == "accepted"
        ]
        types = [row.get("seizureType", "n/a").replace("n/a", "") or row["eventType"] for row in table]
        seizures = [
            (*row[:2], "" if kind == "sz" else kind) for row, kind in zip(rows, types) if row[2].startswith("sz")
        ]
        assert seizures == sorted(accepted)
        others = {kind for _, _, kind in rows if not kind.startswith("sz")}
        if self.page.is_checked("#finished"):
            assert others == (set() if accepted else {"bckg"})
        else:
            assert others == {"unreviewed"}
        assert self.page.inner_text("#saving") == "Saved"
        return rows


@pytest.fixture(scope="session")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("needs chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        # Chromium cannot start its sandbox as root.
        yield playwright.chromium.launch(executable_path=program, chromium_sandbox=os.geteuid() != 0)


@pytest.fixture
def new_tab(browser):
    """Opens tabs of one small browser window without a network. Any error in a script fails the test."""
    context, faults = browser.new_context(offline=True, viewport={"width": 1366, "height": 650}), []
    context.on("weberror", lambda error: faults.append(error.error))
    context.on("request", lambda request: request.url.startswith(("file:", "blob:")) or faults.append(request.url))
    yield lambda: Reviewer(context.new_page())
    context.close()
    assert not faults


@pytest.fixture
def tab(new_tab):
    return new_tab()


@pytest.fixture
def write_page(tmp_path):
    """Writes the page of a source, by default 175 s of noise. Events are given as (onset, end)."""

    def write(detected=((10, 104), (114, 117)), marked=(), source=None, name="x", eeg="all", fs=None, identity="x"):
        events = [eegjax.Event(onset, end - onset, *label) for onset, end, *label in marked]
        noise = np.random.default_rng(0).normal(0, 20, (175 * 32, 2))
        source = source or Source.of(eegjax.Recording(noise, 32, ["C3", "</script>"], events))
        times = np.arange(1, source.duration)
        review = Review(
            title="x",
            model_note="",
            disclaimer="",
            source=source,
            identity=identity,
            times=times,
            smoothed=np.zeros(len(times)),
            allowed=times > 0,
            threshold=0.5,
            events=[eegjax.Event(onset, end - onset) for onset, end in detected],
            confidences=[0.9 - 0.01 * index for index in range(len(detected))],
            save_as="x_events.tsv",
        )
        write_review(tmp_path / f"{name}.html", review, EegChoice(eeg, fs))
        return tmp_path / f"{name}.html"

    return write
