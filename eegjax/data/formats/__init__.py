"""From bytes to signal: EDF, text, and the formats that MNE reads."""
