"""Applying a manifest's rows to one file: its channels' names and types, its bad channels, its scale and its start."""

import collections
from collections.abc import Mapping, Sequence

from eegjax.data.channel_types import EEG_TYPES, Channel, labels_of
from eegjax.data.electrodes import spelled
from eegjax.data.formats.signal_files import OpenedFile
from eegjax.data.manifest import NO, YES, ChannelRow, RecordingRow
from eegjax.errors import UserError, short_list, suggestion


def corrected(opened: OpenedFile, row: RecordingRow, channel_rows: Mapping[str, ChannelRow]) -> OpenedFile:
    """Returns a file with the facts that the manifest states. `channel_rows` are by the labels in the files.

    Raises:
        UserError: If two of its channels get one name, or it has no channel that the row calls bad.
    """
    channels = [_corrected_channel(own, channel_rows.get(own.label)) for own in opened.channels]
    labels_by_name = collections.defaultdict(set)
    for own, channel in zip(opened.channels, channels):
        labels_by_name[channel.label].add(own.label)
    if clash := next((labels for labels in labels_by_name.values() if len(labels) > 1), None):
        raise UserError(f"channels.tsv gives one name to {short_list(sorted(clash))}, which are all in {row.file}.")
    bad = _bad_labels(row, labels_of(opened.channels), labels_by_name)
    channels = [channel._replace(bad=own.label in bad) for own, channel in zip(opened.channels, channels)]
    return opened.corrected(channels, scale=row.scale, start=row.start)


def _corrected_channel(own: Channel, row: ChannelRow | None) -> Channel:
    row = row or ChannelRow(channel=own.label, name=own.label, use=NO)
    kind = row.type or own.type
    # Giving an EEG channel another type leaves it out. A channel that always had another type is used if asked for.
    is_asked_for = bool(row.type) and own.type not in EEG_TYPES
    return own._replace(label=row.name, type=kind, use=row.use == YES and (kind in EEG_TYPES or is_asked_for))


def _bad_labels(row: RecordingRow, labels: Sequence[str], labels_by_name: Mapping[str, set[str]]) -> set[str]:
    """Returns the file's labels of the channels that a row calls bad, by either their old or their new names."""
    bad: set[str] = set()
    for given in row.bad_channels:
        # A label may itself hold a comma, at which the cell was split.
        exact = {label for label in labels if given == label or given in map(str.strip, label.split(","))}
        in_any_spelling = {label for label in labels if spelled(label) == spelled(given)}
        if not (found := exact or labels_by_name.get(given) or in_any_spelling):
            raise UserError(
                f"{row.origin}: {row.file} has no channel '{given}'.{suggestion(given, labels)} "
                "Separate the bad channels with commas."
            )
        bad |= found
    return bad
