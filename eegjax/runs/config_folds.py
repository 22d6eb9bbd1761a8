"""From a config to its data set and its folds, by way of `eegjax.windows` and `eegjax.split`."""

from collections.abc import Sequence
from typing import Any

from ml_collections import ConfigDict

import eegjax
from eegjax.components import Component
from eegjax.config.comparison import differing_keys, flatten
from eegjax.data.channels import channel_names
from eegjax.data.datasets import catalog
from eegjax.data.datasets.chbmit import with_cases
from eegjax.data.datasets.sources import join_datasets, with_distinct_subjects
from eegjax.data.store import Dataset
from eegjax.errors import FolderTakenError, UserError, warn
from eegjax.progress import Progress
from eegjax.run_folder import VERSION, RunFolder
from eegjax.runs.fold_table import have_same_pieces, have_same_windows, read_table
from eegjax.runs.upgrades import folds_of_version
from eegjax.tasks import labeling
from eegjax.tasks.cutting import make_labeler, windows
from eegjax.tasks.folds import Fold, Windows
from eegjax.tasks.sampling import Sampling
from eegjax.tasks.splitting import split

_KEEPS_ITS_FOLDS = (
    "This run keeps its windows and folds, though eegjax would make others today. Its own may lose a seizure, "
    "mislabel windows, separate copies, or depend on unused records. A new --workdir corrects that."
)


def load_data(config: ConfigDict, progress: Progress, *, need_seizures: bool = True) -> Dataset:
    """Opens the data that a config names, at the rate and with the channels that it asks for."""
    data = config.data
    fill_with_flat = data.missing_channels == "flat"
    if data.sources and (data.path or data.simulated):
        raise UserError("data.sources is set, and so is data.path or data.simulated. Choose one.")
    if data.sources and data.manifest:
        raise UserError("data.manifest is for data.path. Prepare each source with `eegjax prepare edf --manifest`.")
    if data.sources:
        datasets = catalog.load_sources(data.sources, seizure_labels=data.seizure_labels, progress=progress)
    else:
        dataset = catalog.load_dataset(
            data.dataset,
            path=data.path,
            manifest=data.manifest,
            simulated=data.simulated,
            montage=data.montage,
            channels=() if fill_with_flat else data.channels,
            seizure_labels=data.seizure_labels,
            need_seizures=need_seizures,
            progress=progress,
        )
        if data.cases and dataset.kind == "chbmit":
            dataset = with_cases(dataset, data.cases, as_subjects=config.split.per_subject)
        datasets = {"": dataset}

    if data.sources or fill_with_flat or data.fs:
        montage = channel_names(data.channels or data.montage) if data.sources or fill_with_flat else dataset.channels
        dataset = join_datasets(
            with_distinct_subjects(datasets) if data.distinct_subjects else datasets,
            montage=montage,
            fs=data.fs,
            flat_if_missing=fill_with_flat,
            require_montage=bool(data.channels),
            all_electrodes=data.all_electrodes and fill_with_flat and not data.channels,
        )
        dataset = catalog.stored(dataset, progress)
    if data.subjects:
        dataset = catalog.with_only(dataset, [str(subject) for subject in data.subjects])
    return dataset


def config_windows(config: ConfigDict, dataset: Dataset, labels: Component | None) -> Windows:
    """Cuts a data set into the windows that a config asks for."""
    data = config.data
    window = config.window
    of_labels: dict[str, Any] = {}
    if labels is not None:
        of_labels = {
            name: data[name] for name in ("ictal_share", "margin", "background_hours", "balance", "shuffle_labels")
        }
    return windows(
        dataset,
        length=window.length,
        stride=window.train_stride,
        piece=window.piece,
        test_stride=window.test_stride,
        unit=window.unit,
        labels=labels,
        classes=data.classes if _keeps_record_labels(dataset, labels) else None,
        per_subject=config.split.per_subject,
        repeats=data.repeats,
        seed=config.seed,
        **of_labels,
    )


def config_folds(config: ConfigDict, dataset: Dataset, labels: Component | None) -> list[Fold]:
    """Returns the folds that a config asks for, followed by those for final models."""
    keys = config.split.to_dict()
    return split(config_windows(config, dataset, labels), by=keys.pop("group"), seed=config.seed, final=True, **keys)


def folds_in(
    folder: RunFolder | None, config: ConfigDict, dataset: Dataset, labels: Component | None
) -> tuple[Sequence[Fold], list[str]]:
    """Returns a config's folds, or those that its run in `folder` began with. The list has a note if these differ."""
    folds = config_folds(config, dataset, labels)
    if not (folder and (folder.path / "config.json").is_file()):
        return folds, []
    metadata = folder.metadata()
    is_same_data = metadata["data"]["fingerprint"] == dataset.fingerprint
    if not is_same_data or differing_keys(flatten(metadata["config"]), flatten(config)):
        return folds, []  # Registering the run refuses the folder, and says why.

    earlier = _stored_folds(folder, folds, dataset)
    if earlier is None and metadata["version"] < 3:
        earlier = _folds_of_early_version(metadata["version"], config, dataset, labels, like=folds[0])
    if earlier is None or have_same_windows(earlier, folds):
        return folds, []
    if config.split.table:
        raise FolderTakenError(f"{folder.path} holds another run: split.table has changed. Choose another --workdir.")
    is_this_release = (metadata["version"], metadata["versions"]["eegjax"]) == (VERSION, eegjax.__version__)
    if is_this_release and not have_same_pieces(earlier[0].train.task, folds[0].train.task):
        return folds, []  # The label function gives other labels now, which registering the run refuses too.
    warn(_KEEPS_ITS_FOLDS)
    return earlier, [_KEEPS_ITS_FOLDS]


def _stored_folds(folder: RunFolder, today: Sequence[Fold], dataset: Dataset) -> list[Fold] | None:
    path = folder.table_path
    if not path.exists():
        return None
    try:
        return read_table(path, like=today[0].train.task, records=dataset.records)
    except UserError:
        warn(f"{path} is damaged, so it is made again.")
        path.unlink(missing_ok=True)
        return None


def _folds_of_early_version(
    version: int, config: ConfigDict, dataset: Dataset, labels: Component | None, like: Fold
) -> list[Fold]:
    data = config.data
    sizes = like.train.task.sizes
    # Before version 3, all of a labelled record got its label, whatever its events were.
    ictal_share = 0 if _keeps_record_labels(dataset, labels) else data.ictal_share
    labeler, _ = make_labeler(dataset, labels, sizes, classes=data.classes, ictal_share=ictal_share, margin=data.margin)
    of_data = {name: data[name] for name in ("background_hours", "balance", "shuffle_labels", "repeats")}
    sampling = Sampling(**of_data, per_subject=config.split.per_subject)
    return folds_of_version(version, dataset, sizes, labeler, sampling=sampling, split=like.split)


def _keeps_record_labels(dataset: Dataset, labels: Component | None) -> bool:
    return labels is not None and labels.target is labeling.seizure and not dataset.continuous
