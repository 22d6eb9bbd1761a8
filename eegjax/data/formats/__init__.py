"""Readers of signal files: EDF, text, and the formats that MNE reads."""
