"""Downloading cases of a PhysioNet corpus. Each file is checked against the corpus's list of checksums."""

import concurrent.futures
import dataclasses
import re
import urllib.parse
from collections.abc import Callable, Sequence
from pathlib import Path

from eegjax.data.datasets import chbmit, download, siena
from eegjax.data.text import read_text
from eegjax.errors import DataUnavailableError, UserError, count_of, short_list
from eegjax.progress import Progress

_ROOTS = ("https://physionet-open.s3.amazonaws.com", "https://physionet.org/files")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Corpus:
    title: str
    name: str  # the name of its folder in the cache and on a mirror
    project: str
    cases: tuple[str, ...]
    # This matches the files to fetch. Other names in the list of checksums are ignored, because they might point
    # outside the folder.
    pattern: str
    terms: str

    def case_names(self, text: str) -> tuple[str, ...]:
        """Parses a list of cases such as "chb01,chb02", "1,2" or "all"."""
        if text.strip().lower() == "all":
            return self.cases
        prefix = self.cases[0][:-2]
        words = [word.strip().lower().removeprefix(prefix.lower()) for word in text.split(",")]
        cases = tuple(dict.fromkeys(f"{prefix}{word.zfill(2)}" for word in words))
        if unknown := [case for case in cases if case not in self.cases]:
            raise UserError(
                f"{self.title} has no case {short_list(unknown)}. Its cases are {short_list(self.cases, 24)}."
            )
        return cases

    def download(self, folder: Path, cases: Sequence[str], confirm: Callable[[], bool], progress: Progress) -> None:
        """Fetches the files that `folder` lacks, after printing their size and calling `confirm`."""
        try:
            download.fetch(self._urls("SHA256SUMS.txt"), folder / "SHA256SUMS.txt", verify=self._checksums)
            lacking = {
                name: digest
                for name, digest in self._checksums(folder / "SHA256SUMS.txt").items()
                if name.partition("/")[0] in cases
                and not ((folder / name).is_file() and download.sha256_of(folder / name) == digest)
            }
            if not lacking:
                return
            download.check_online()
            with concurrent.futures.ThreadPoolExecutor(8) as pool:
                sizes = list(pool.map(download.size_of, map(self._urls, lacking)))
            amount = f"{count_of(len(lacking), 'file')}, {sum(sizes) / 2**20:,.1f} MiB"
            progress.say(f"{self.title}: {self.terms}\nTo download: {amount}, into {folder}")
            if not confirm():
                raise UserError("No record was downloaded.")
            for done, (name, digest) in enumerate(lacking.items()):
                progress.update("Downloading", sum(sizes[:done]), sum(sizes))
                download.fetch(self._urls(name), folder / name, digest)
            progress.update("Downloading", sum(sizes), sum(sizes))
        except DataUnavailableError as error:
            raise DataUnavailableError(
                f"{self.title} could not be downloaded: {error}. What has arrived is kept; run the command again "
                "to go on."
            ) from error

    def _urls(self, name: str) -> list[str]:
        roots = (
            [f"{download.mirror()}/{self.name}"] if download.mirror() else [f"{root}/{self.project}" for root in _ROOTS]
        )
        return [f"{root}/{urllib.parse.quote(name)}" for root in roots]

    def _checksums(self, path: Path) -> dict[str, str]:
        lines = re.findall(rf"^([0-9a-f]{{64}}) +({self.pattern})$", read_text(path), re.MULTILINE)
        if not lines:
            raise UserError(f"{path} lists no record. Delete it.")
        return {name: digest for digest, name in sorted(lines, key=lambda line: line[1])}


CHBMIT = Corpus(
    title="CHB-MIT",
    name="chbmit",
    project="chbmit/1.0.0",
    cases=chbmit.CASES,
    pattern=r"chb\d\d/[\w+-]+(?:\.edf|-summary\.txt)",
    terms="Guttag (2010), PhysioNet, doi:10.13026/C2K01R, under the Open Data Commons Attribution licence.",
)
SIENA = Corpus(
    title="Siena Scalp EEG",
    name="siena",
    project="siena-scalp-eeg/1.0.0",
    cases=siena.CASES,
    pattern=r"PN\d\d/(?:PN\d\d-[\d.]+\.edf|Seizures-list-PN\d\d\.txt)",
    terms="Detti (2020), PhysioNet, doi:10.13026/5d4a-j060, under CC BY 4.0.",
)
