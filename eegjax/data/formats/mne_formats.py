"""BrainVision, EEGLAB, FIF, Nihon Kohden, Persyst and Nicolet files, read in chunks through MNE."""

import contextlib
import errno
import functools
import importlib.util
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.data import mne_objects
from eegjax.data.clocks import Pause
from eegjax.data.electrodes import is_scalp
from eegjax.data.formats import pauses
from eegjax.data.formats.signals import SignalFile
from eegjax.data.recording import Source, check_size
from eegjax.errors import UserError, warn

# Each suffix has the format's name, MNE's reader, and the suffixes of the recording's other files.
FORMATS = {
    ".vhdr": ("BrainVision", "read_raw_brainvision", (".eeg", ".dat", ".vmrk")),
    ".set": ("EEGLAB", "read_raw_eeglab", (".fdt",)),
    ".fif": ("FIF", "read_raw_fif", ()),
    ".fif.gz": ("FIF", "read_raw_fif", ()),
    ".lay": ("Persyst", "read_raw_persyst", (".dat",)),
    ".eeg": ("Nihon Kohden", "read_raw_nihon", (".21e", ".pnt", ".log")),
    ".data": ("Nicolet", "read_raw_nicolet", (".head",)),
}
_NO_RAW_FIF = re.compile(r"([-_](epo|ave|eve|cov|ica|fwd|inv|trans|annot|proj)|_split-(?!0*1_)\d+_\w+)\.fif(\.gz)?$")


class MissingExtraError(UserError):
    """A format needs MNE, which is not installed."""


def suffix_of(path: Path) -> str:
    return ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


def header_of(path: Path) -> Path | None:
    """Returns the file to open in place of `path`, if `path` holds only the data or the markers of a recording."""
    for suffix, (_, _, companions) in FORMATS.items():
        if suffix_of(path) in companions and (header := _beside(path, suffix)):
            return header
    return None


def is_recording(path: Path) -> bool:
    """Returns whether `path` is the file through which a recording in one of these formats is opened."""
    if suffix_of(path) not in FORMATS or header_of(path) or _NO_RAW_FIF.search(path.name):
        return False
    # MNE cuts a long FIF file into X.fif, X-1.fif and so on, and opens them all through the first.
    part = re.fullmatch(r"(.*)-\d+(\.fif(?:\.gz)?)", path.name)
    if part and path.with_name(part[1] + part[2]).exists():
        return False
    return suffix_of(path) != ".data" or _beside(path, ".head") is not None


def open_mne(path: Path) -> SignalFile:
    """Opens a file with MNE's reader for its format, without loading the samples."""
    name, reader, companions = FORMATS[suffix_of(path)]
    if importlib.util.find_spec("mne") is None:
        raise MissingExtraError(f"{path} is a {name} file, which needs MNE: pip install mne (eegjax's `mne` extra).")
    import mne

    files = [path, *filter(None, (_beside(path, suffix) for suffix in companions))]
    for file in files:
        if not file.exists():
            raise FileNotFoundError(errno.ENOENT, "No such file", str(file))
    with _explained(path, name):
        raw = getattr(mne.io, reader)(path, **({"ch_type": "eeg"} if name == "Nicolet" else {}), verbose="warning")
    check_size(str(path), len(raw.ch_names), raw.info["sfreq"], raw.n_times)

    def source(used: Sequence[int]) -> Source:
        return Source(
            name=path.name[: -len(suffix_of(path))],
            fs=float(raw.info["sfreq"]),
            channels=tuple(raw.ch_names[index] for index in used),
            samples=int(raw.n_times),
            read=functools.partial(_read, path, name, raw, list(used)),
            gaps=mne_objects.gaps_of(raw),
        )

    channels = mne_objects.channels_of(raw)
    if name == "Nihon Kohden":
        # MNE marks every label with a Z as not EEG, which includes FZ, CZ and PZ.
        channels = tuple(each._replace(type="") if is_scalp(each.label) else each for each in channels)
    person = raw.info["subject_info"] or {}
    return SignalFile(
        channels=channels,
        source=source,
        annotations=lambda: mne_objects.annotations_of(raw),
        start=mne_objects.start_of(raw),
        pauses=_pauses(path, name, raw),
        person=" ".join(str(person[key]) for key in ("his_id", "first_name", "last_name") if person.get(key)),
        other_files=tuple(dict.fromkeys([*files[1:], *(Path(file) for file in raw.filenames if file)])),
    )


def _pauses(path: Path, name: str, raw: Any) -> tuple[Pause, ...]:
    if name == "Persyst":
        return pauses.persyst_pauses(path, raw.info["sfreq"], raw.n_times)
    if name == "BrainVision" and (markers := _beside(path, ".vmrk")):
        return pauses.brainvision_pauses(markers, raw.info["sfreq"], raw.n_times)
    return ()


def _read(path: Path, name: str, raw: Any, used: list[int], start: int, stop: int) -> np.ndarray:
    with _explained(path, name):
        return (raw.get_data(used, int(start), int(stop), verbose="error").T * 1e6).astype(np.float32)


def _beside(path: Path, suffix: str) -> Path | None:
    """Returns the file with the same stem and this suffix, in lower or upper case, if there is one."""
    spellings = (path.with_suffix(suffix), path.with_suffix(suffix.upper()))
    return next((file for file in spellings if file.exists() or file.is_symlink()), None)


@contextlib.contextmanager
def _explained(path: Path, name: str) -> Iterator[None]:
    """Turns MNE's errors into a `UserError` that names the file, and passes on its warnings about annotations."""
    import mne

    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("error"):
        warnings.simplefilter("always")
        try:
            yield
        except Exception as error:  # MNE's readers raise whatever error the damage leads to.
            raise UserError(f"{path} cannot be read as {name} ({type(error).__name__}: {error}).") from error
    for warning in caught:
        if re.search("annotation|marker", str(warning.message), re.IGNORECASE):
            warn(f"{path}: {warning.message}")
