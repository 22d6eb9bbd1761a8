"""The index says what became of every recording, and how far its review has come."""

import json

import pytest

from eegjax.reporting.review_index import Index, IndexRow

NAME = "a <b>&#1 <script>"


@pytest.mark.slow
def test_the_index_has_failures_warnings_models_and_states(tab, tmp_path, write_edf, command):
    def row_of(name):
        tab.page.goto((tmp_path / "found/index.html").as_uri())
        return tab.page.locator("tbody", has_text=name).inner_text()

    write_edf(tmp_path / f"eeg/{NAME}.edf", fs=64, seconds=20, marks=[(3, 12, "seizure")])
    write_edf(tmp_path / "eeg/sub/slow.edf", fs=32, seconds=20)
    (tmp_path / "eeg/broken.edf").write_text("nonsense")
    detect = ("detect", "pretrained", tmp_path / "eeg", f"--out={tmp_path / 'found'}")
    assert command(*detect)[0] == 1
    assert "is not an EDF" in row_of("broken")
    assert all(words in row_of("sub/slow") for words in ("pretrained-v3", "sampled at 32 Hz", "Not begun"))
    assert "32 Hz" not in row_of(NAME)

    tab.page.get_by_role("link", name=NAME).click()
    assert tab.page.inner_text("h1") == NAME
    tab.page.select_option("#timeStyle", "seconds")
    tab.finish()
    tab.save()
    tab.page.click("#next")
    tab.page.wait_for_selector("#place:text('2 of 2')")
    assert "sampled at 32 Hz" in tab.page.inner_text("#about")
    assert not tab.page.is_visible("#next")
    tab.press("n")
    tab.page.click("#index")
    tab.page.wait_for_selector(".state:text('Not finished: 1 accepted, 0 rejected, 0 undecided. Unsaved changes.')")
    assert "Finished: 1 accepted, 0 rejected, 0 undecided. Saved." in row_of(NAME)

    (tmp_path / "eeg/broken.edf").unlink()
    (tmp_path / "eeg/sub/slow.edf").write_text("nonsense")
    assert command(*detect, "--threshold=0")[0] == 1
    assert "Begun on earlier results" in row_of(NAME)
    assert "is not an EDF or BDF file. These results are from an earlier command." in row_of("sub/slow")
    assert "broken" not in tab.page.inner_text("body")


def test_a_released_listing_is_kept_and_a_users_own_index_is_left_alone(tmp_path):
    (tmp_path / "index.html").write_text("mine")
    (tmp_path / "old_review.html").touch()
    (tmp_path / ".index.json").write_text(json.dumps([["old", "old_review.html", 1.5, 2, 0.9, 0]]))
    index = Index(tmp_path, notes=[])
    index.add(IndexRow("new", "new_review.html"))
    index.write()
    assert (tmp_path / "index.html").read_text() == "mine"
    assert index.links(tmp_path / "sub/x_review.html").to_index == "../review_index.html"
    assert all(f">{name}</a>" in (tmp_path / "review_index.html").read_text() for name in ("old", "new"))
