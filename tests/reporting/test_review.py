"""What a review page saves is what it shows. Each `save` here compares the file with the screen."""

import datetime
import json

import numpy as np
import pytest

import eegjax
from eegjax.data.recording import Source
from eegjax.reporting.review import SEIZURE_TYPES

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quiet")]


def seizures(rows):
    return [row[:2] for row in rows if row[2].startswith("sz")]


def verdicts(tab):
    return [row[3] for row in tab.listed()]


@pytest.mark.parametrize(("answer", "expected"), [("replace", (12.5, 100)), ("join", (0, 115))])
def test_an_overlap_with_a_marked_seizure_is_asked_about(tab, write_page, answer, expected):
    tab.open(write_page(marked=[(0, 115)])).select(2)
    tab.press("r", "ArrowUp")
    tab.type("#onset", 12.5)
    tab.type("#offset", 100)
    tab.click("#accept")
    assert "12.5 s to 100 s overlaps or touches the accepted 0 s to 115 s" in tab.page.inner_text("#question")
    tab.click(f"#answers [value='{answer}']")
    assert seizures(tab.save()) == [expected]


def test_background_is_saved_only_once_the_reviewer_has_finished(tab, write_page):
    assert tab.open(write_page()).save() == [(0, 175, "unreviewed")]
    tab.press("f")
    assert "Undecided: 2" in tab.page.inner_text("#problem")
    tab.press("r", "ArrowDown", "r")
    assert tab.save() == [(0, 175, "unreviewed")]
    tab.click("#finished")
    assert "% of the EEG has been on the screen" in tab.page.inner_text("#question")
    tab.press("Escape")
    assert tab.save() == [(0, 175, "unreviewed")]
    tab.finish()
    assert tab.page.inner_text("#saving") == "Unsaved changes"
    assert tab.save() == [(0, 175, "bckg")]
    tab.press("u", "a")
    assert tab.save() == [(0, 114, "unreviewed"), (114, 117, "sz"), (117, 175, "unreviewed")]
    assert tab.open(write_page([], name="quiet")).save() == [(0, 175, "unreviewed")]
    assert (0, 175, "unreviewed") in tab.open(write_page([], [(0, 175)], name="ictal")).save()


@pytest.mark.parametrize(("typed", "end"), [("100", 100), ("5", 104), ("soon", 104)])
def test_a_click_after_typing_goes_where_it_was_aimed(tab, write_page, typed, end):
    tab.open(write_page()).type("#offset", typed)
    tab.select(1)
    tab.click("#reject")
    assert tab.listed() == [(10, end, "0.900", "undecided", ""), (114, 117, "0.890", "rejected", "")]
    tab.save()
    assert ("stays at 10 s to 104 s" in tab.page.inner_text("#problem")) == (end == 104)


def test_a_click_after_typing_holds_even_if_the_typed_time_raises_a_question(tab, write_page):
    tab.open(write_page([(10, 12), (13, 14), (15, 16)])).press("a", "ArrowDown", "a")
    tab.type("#onset", 11)
    tab.select(2)
    tab.click("#answers [value=join]")
    tab.click("#reject")
    assert seizures(tab.save()) == [(10, 14)]
    assert tab.listed()[-1] == (15, 16, "0.880", "rejected", "")


@pytest.mark.parametrize("between", [["Tab"], ["Enter"]])
def test_an_event_is_moved_past_its_end_by_typing_the_onset_first(tab, write_page, between):
    tab.open(write_page()).press("ArrowDown", "a")
    tab.type("#onset", 118)
    tab.press(*between)
    tab.type("#offset", 125)
    assert seizures(tab.save()) == [(118, 125)]
    assert not tab.page.is_visible("#problem")


def test_verdicts_outlive_another_threshold_and_new_labels(tab, write_page):
    tab.open(write_page()).press("a", "ArrowDown", "r")
    tab.finish()
    tab.open(write_page([(12, 98), (114, 117), (150, 160)]))
    assert [row[2:4] for row in tab.listed()] == [
        ("earlier 0.900", "accepted"),
        ("0.900", "undecided"),
        ("0.890", "rejected"),
        ("0.880", "undecided"),
    ]
    assert "Your verdicts are kept" in tab.page.inner_text("#changed")
    assert tab.save() == [(0, 10, "unreviewed"), (10, 104, "sz"), (104, 175, "unreviewed")]

    # The saved file has become the labels. Its seizure is listed once, and stays rejected once it is.
    tab.open(write_page(marked=[(10, 104)])).press("r")
    tab.page.reload()
    assert verdicts(tab) == ["rejected", "rejected"]
    tab.press("a")
    tab.open(write_page(marked=[(0, 115)]))
    assert verdicts(tab) == ["undecided", "accepted", "rejected"]
    assert verdicts(tab.open(write_page(identity="another person"))) == ["undecided", "undecided"]
    assert "another signal" in tab.page.inner_text("#elsewhere")


def test_two_tabs_show_and_save_one_review(new_tab, write_page):
    first, second = (new_tab().open(write_page()) for _ in range(2))
    first.press("a")
    second.page.wait_for_selector("#rows .accepted")
    second.press("ArrowDown", "a")
    first.page.wait_for_selector("#rows .accepted:nth-child(2)")
    first.press("z")  # This must not take back the other tab's verdict.
    assert seizures(first.save()) == seizures(second.save()) == [(10, 104), (114, 117)]


def test_verdicts_from_another_folder_or_an_earlier_release_are_offered(tab, write_page):
    tab.open(write_page()).press("a")
    assert verdicts(tab.open(write_page(name="moved"))) == ["undecided", "undecided"]
    tab.page.click("#take-over")
    assert seizures(tab.save()) == [(10, 104)]

    events = [{"onset": 114, "offset": 117, "confidence": 0.89, "estimatedOnset": 110, "channels": []}]
    key = "eegjax " + json.dumps(["x_events.tsv", None, 175, events, []], separators=(",", ":"))
    value = json.dumps([{**events[0], "offset": 120, "verdict": "accepted"}])
    tab.page.evaluate("([key, value]) => { localStorage.clear(); localStorage.setItem(key, value) }", [key, value])
    tab.open(write_page()).page.click("#take-over")
    assert seizures(tab.save()) == [(114, 120)]


def test_a_browser_that_keeps_nothing_says_so_and_asks_before_leaving(tab, write_page):
    tab.page.add_init_script("Storage.prototype.setItem = () => { throw new Error('full') }")
    tab.open(write_page()).click("#accept")
    assert tab.page.is_visible("#no-storage")
    with tab.page.expect_event("dialog") as asked:
        tab.page.close(run_before_unload=True)
    asked.value.dismiss()
    assert seizures(tab.save()) == [(10, 104)]


def test_a_missed_seizure_is_marked_with_the_mouse_alone(tab, write_page):
    tab.open(write_page([])).click("#later")
    tab.drag(12, 15)
    tab.drag(15, 18)
    tab.drag(12, 11)
    tab.page.select_option("#type", "sz_foc")
    tab.click("#later")
    tab.page.mouse.click(*tab.point(24))
    tab.click("#end")
    assert [row for row in tab.save() if row[2] == "sz_foc"] == [pytest.approx((11, 24, "sz_foc"), abs=0.021)]
    tab.click("#reset")
    assert tab.listed() == []
    for _ in range(3):
        tab.click("#undo")
    assert tab.listed() == [pytest.approx((11, 18, "added", "accepted", ""), abs=0.021)]


def test_a_missed_seizure_is_marked_with_the_keyboard_alone(tab, write_page):
    tab.open(write_page()).press(
        "r", "ArrowDown", "r", "g", *"130", "Enter", "n", "ArrowRight", "Shift+ArrowRight", "."
    )
    tab.press("e", "Home", ",", "b", "t", "ArrowDown", "Enter", "x", "z")
    tab.finish()
    assert tab.save() == [(129.9, 141.1, "sz_foc")]
    tab.press("ArrowUp", "o", *"113", "Enter", "x")
    assert tab.listed()[1] == (114, 117, "0.890", "undecided", "")


def test_a_verdict_does_not_fall_on_an_event_out_of_sight_while_another_is_shown(tab, write_page):
    tab.open(write_page()).go_to(115).press("a")
    tab.click("#answers [value=shown]")
    assert verdicts(tab) == ["undecided", "accepted"]
    x, y = tab.go_to(50).point(50)
    tab.page.mouse.click(x, y - 92)  # on the event's bar
    tab.press("r")
    assert verdicts(tab) == ["rejected", "accepted"]


def test_a_key_after_choosing_a_type_with_the_mouse_does_not_change_it(tab, write_page):
    tab.open(write_page()).click("#type")
    tab.press("Escape", "a")  # The list has "absence".
    assert tab.listed()[0][3:] == ("accepted", "")


def test_prepare_reads_every_type_and_time_as_it_was_shown(tab, write_page, write_edf, command, tmp_path):
    types = [*SEIZURE_TYPES, "a hospital's own", "fnsz", None]
    marked = [(10 * index + 0.25, round(10 * index + 10.24, 2), kind) for index, kind in enumerate(types)]
    tab.open(write_page([], marked)).finish()
    tab.save(write_edf(tmp_path / "eeg/x.edf", seconds=175).parent)
    assert command("prepare", "edf", tmp_path / "eeg", f"--out={tmp_path / 's.h5'}")[0] == 0
    stored = eegjax.open_store(tmp_path / "s.h5").records[0].events
    assert [(event.onset, round(event.offset, 2), event.label) for event in stored] == marked


def test_times_are_shown_and_typed_in_one_way(tab, write_page, write_edf, tmp_path):
    path = write_edf(tmp_path / "x.edf", start=datetime.datetime(2020, 1, 1, 23, 59, 30))
    tab.open(write_page([(12, 20)], source=Source.of(eegjax.read_recording(path))), times=None).press("a")
    tab.type("#offset", "00:00:05,5")
    tab.press("Enter")
    for style, onset, end in (
        ("clock", "23:59:42", "00:00:05.5 +1 d"),
        ("elapsed", "0:00:12", "0:00:35.5"),
        ("seconds", "12 s", "35.5 s"),
    ):
        tab.page.select_option("#timeStyle", style)
        assert [tab.page.input_value(field) for field in ("#onset", "#offset")] == [onset, end]
        assert tab.page.inner_text("#rows td") == onset
        assert tab.go_to(end).page.inner_text("#cursor") == end
    assert seizures(tab.save()) == [(12, 35.5)]


def after_putting(rows, row, answer):
    """Returns the rows after `row` has joined them, by the rules of the manual."""
    onset, end, origin, verdict, kind = row
    clashing = [other for other in rows if verdict == other[3] == "accepted" and other[0] <= end and onset <= other[1]]
    if clashing and not answer:
        return None
    if answer == "join":
        onset, end = min(each[0] for each in [row, *clashing]), max(each[1] for each in [row, *clashing])
    rows = [(*other[:3], "rejected", other[4]) if other in clashing else other for other in rows]
    return [*rows, (onset, end, origin, verdict, kind)]


@pytest.mark.parametrize("seed", range(2))
def test_any_sequence_of_edits_saves_what_is_shown(tab, write_page, seed):
    random = np.random.default_rng(seed)
    tab.open(write_page([(10, 40), (50, 60), (114, 117)], marked=[(0, 30)]))
    first = {row[2]: row for row in tab.listed()}
    past = []
    for step in range(32):
        before = tab.listed()
        tab.select(index := int(random.integers(len(before))))
        row, rest = before[index], before[:index] + before[index + 1 :]
        onset, end = (np.sort(random.choice(700, 2, replace=False)) / 4).tolist()
        answer = random.choice(["replace", "join", ""])
        expected = before
        match random.choice(["verdict", "verdict", "times", "times", "add", "reset", "undo", "type", "reload"]):
            case "verdict":
                verdict = random.choice(["accepted", "accepted", "rejected", "undecided"])
                tab.press(verdict[0])
                expected = after_putting(rest, (*row[:3], verdict, row[4]), answer)
            case "times":
                for field, seconds in random.permutation([("#onset", onset), ("#offset", end)]):
                    tab.type(field, seconds)
                tab.press("Enter") if random.random() < 0.5 else tab.click("h1")
                expected = after_putting(rest, (onset, end, *row[2:]), answer)
            case "add":
                tab.go_to(onset).press("n")
                following = [other[0] - 0.1 for other in before if other[3] == "accepted" and other[0] > onset]
                end = round(min(onset + 10, 175, *following), 2)
                expected = after_putting(before, (min(onset, 174), end, "added", "accepted", ""), answer)
            case "reset":
                tab.click("#reset")
                expected = rest if row[2] == "added" else after_putting(rest, first[row[2]], answer)
            case "type":
                tab.page.select_option("#type", "sz_gen_nm")
                expected = [*rest, (*row[:4], "absence")]
            case "undo":
                tab.press("z")
                expected = before = past.pop() if past else before
            case "reload":
                tab.page.reload()
                past = []
        if tab.page.is_visible("#question"):
            tab.click(f"#answers [value='{answer}']")
        expected = before if expected is None else expected
        shown = tab.listed()
        assert sorted(row[:4] for row in shown) == sorted(row[:4] for row in expected)
        if sorted(shown) != sorted(before):
            past.append(before)
        if step % 4 == 3:
            tab.finish()
            is_decided = "undecided" not in verdicts(tab)
            past += [shown] * is_decided
            tab.save()
