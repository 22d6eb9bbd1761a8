"""Public functions that have been renamed. Stored runs know them by the names that they had."""

_STORED_NAMES = {
    "eegjax.preprocessing.vary_recording_conditions": "eegjax.preprocessing.other_settings",
}


def stored_name(import_path: str) -> str:
    """Returns the import path under which configs record a function."""
    return _STORED_NAMES.get(import_path, import_path)
