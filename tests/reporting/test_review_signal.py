"""The EEG that a review page shows is the recording's, at any time and with any filter."""

import collections
import dataclasses
import shutil

import numpy as np
import pytest
from scipy.signal import butter, iirnotch, resample_poly, sosfiltfilt, tf2sos

import eegjax
from eegjax.data.recording import Source

pytestmark = pytest.mark.usefixtures("quiet")


def drawn(tab):
    """Returns the number of the first sample on the page, and the traces as (time, channel)."""
    first, traces = tab.wait().page.evaluate("[traces.page.first, traces.page.traces.map(each => [...each])]")
    return first, np.array(traces, float).T


def clock_source(hours, channels=1, fs=8.0):
    """Returns a source whose every sample is its own time in seconds."""
    return Source(
        name="day",
        fs=fs,
        channels=tuple(f"channel {number}" for number in range(channels)),
        samples=round(hours * 3600 * fs),
        read=lambda start, stop: np.repeat(np.arange(start, stop, dtype="f")[:, None] / fs, channels, axis=1),
        stamp="unchanged",
    )


@pytest.fixture
def side_files(monkeypatch):
    monkeypatch.setattr("eegjax.reporting.review_signal._MAX_BYTES_IN_PAGE", 1000)


@pytest.mark.slow
@pytest.mark.parametrize(("fs", "factor"), [(173.61, 1), (500, 2)])
def test_each_filter_gives_what_scipy_gives_across_the_border_of_two_parts(tab, write_page, fs, factor):
    noise = np.random.default_rng(0).normal(0, 20, (round(200 * fs), 2))
    signal = noise + 30_000 + 10 * np.arange(len(noise))[:, None] / fs
    tab.open(write_page(source=Source.of(eegjax.Recording(signal, fs, ["C3", "C4"])))).go_to(118)
    signal, fs = resample_poly(signal, 1, factor, padtype="line"), fs / factor
    for high_pass, low_pass, notch in ((0.5, 0, 0), (0, 0, 0), (0.1, 70, 60), (5, 15, 0), (1, 0, 50)):
        expected = signal
        for name, hertz in (("highPass", high_pass), ("lowPass", low_pass), ("notch", notch)):
            tab.page.select_option(f"#{name}", str(hertz))
            if hertz:
                is_notch = name == "notch"
                sos = (
                    tf2sos(*iirnotch(hertz, 10, fs))
                    if is_notch
                    else butter(2, hertz, name.lower(), fs=fs, output="sos")
                )
                expected = sosfiltfilt(sos, expected, axis=0)
        first, traces = drawn(tab)
        assert first == int(115 * fs)
        np.testing.assert_allclose(traces, expected[first : first + len(traces)], atol=0.35)


@pytest.mark.slow
def test_a_gap_is_blank_and_its_edges_do_not_ring(tab, write_page):
    signal = 30_000 + np.random.default_rng(0).normal(0, 20, (600 * 64, 1))
    tab.open(write_page(source=Source.of(eegjax.Recording(signal, 64, ["C3"], gaps=[(12.5, 14.25), (100, 500)]))))
    first, traces = drawn(tab)
    times = (first + np.arange(len(traces))) / 64
    is_gap = (times >= 12.5) & (times < 14.25)
    assert np.array_equal(np.isnan(traces[:, 0]), is_gap)
    assert np.abs(traces[~is_gap]).max() < 100
    assert np.corrcoef(traces[~is_gap, 0], signal[first : first + len(traces), 0][~is_gap])[0, 1] > 0.98
    assert tab.go_to(300).page.evaluate("traces.notice") == "Nothing was recorded here."


@pytest.mark.slow
def test_any_second_of_a_day_is_shown_though_nothing_was_detected(tab, write_page, side_files, tmp_path):
    tab.open(write_page([], source=clock_source(24), name="a #1?")).page.select_option("#highPass", "0")
    for second in (0, 119, 86_399, *np.random.default_rng(0).integers(0, 86_400, 5).tolist()):
        tab.go_to(second).page.mouse.move(*tab.point(second + 0.3))
        time, channel, value = tab.page.inner_text("#pointer").removeprefix("Pointer ").split(", ")
        assert (float(time[:-2]), channel, value) == (
            pytest.approx(second + 0.3, abs=0.021),
            "channel 0",
            f"{second} µV",
        )
    shutil.rmtree(tmp_path / "a #1?_eeg")
    assert "Keep the folder a #1?_eeg beside" in tab.go_to(5000).page.evaluate("traces.notice")


@pytest.mark.slow
def test_with_only_the_events_stored_none_has_a_blank_page(tab, write_page, side_files):
    tab.open(write_page([(1000, 1500)], source=clock_source(1), eeg="events")).page.select_option("#pageSeconds", "60")
    for second in range(960, 1520, 55):
        assert np.isfinite(drawn(tab.go_to(second))[1]).all()
    assert "--eeg=all" in tab.go_to(3000).page.evaluate("traces.notice")


@pytest.mark.slow
def test_the_axis_and_the_scale_stay_in_view_while_channels_scroll(tab, write_page):
    tab.open(write_page([(20, 30)], source=clock_source(0.1, channels=64)))
    box = tab.page.locator("#traces").bounding_box()
    assert box["y"] + box["height"] <= 650
    assert tab.page.evaluate("[document.documentElement.scrollWidth, document.documentElement.scrollHeight]") == [
        1366,
        650,
    ]
    axis, scale = {**box, "y": box["y"] + box["height"] - 18, "height": 18}, {"x": 1290, "width": 48, "height": 20}
    scale["y"] = axis["y"] - 26
    before = [tab.page.screenshot(clip=clip) for clip in (axis, scale)]
    tab.press("PageDown", "PageDown")
    tab.page.wait_for_function("traces.channels.at(-1) === 63")
    assert [tab.wait().page.screenshot(clip=clip) for clip in (axis, scale)] == before


def test_side_files_are_written_once_mended_and_removed(write_page, side_files, tmp_path):
    reads = []
    clock = clock_source(1)
    source = dataclasses.replace(clock, read=lambda start, stop: reads.append(start) or clock.read(start, stop))
    write_page(source=source)
    files = sorted((tmp_path / "x_eeg").iterdir())
    assert len(files) == len(reads) == 30
    whole = files[3].read_bytes()
    files[3].write_bytes(whole[:-10])
    write_page([(5, 6)], source=source)
    assert (len(reads), files[3].read_bytes()) == (31, whole)
    write_page(source=dataclasses.replace(source, stamp="changed"))
    assert (len(reads), len(list((tmp_path / "x_eeg").iterdir()))) == (61, 30)
    (tmp_path / "x_eeg/mine.js").touch()
    write_page(source=source, eeg="none")
    assert [path.name for path in (tmp_path / "x_eeg").iterdir()] == ["mine.js"]


def test_the_eeg_does_not_fill_the_disk(write_page, side_files, tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda path: collections.namedtuple("Usage", "free")(1_000_000))
    with pytest.warns(eegjax.DataWarning, match="as with --eeg=events"):
        write_page(source=clock_source(1))
    assert len(list((tmp_path / "x_eeg").iterdir())) == 2
