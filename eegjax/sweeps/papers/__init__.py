"""All that a paper reports, from one command."""

MARKER = "reproduction.json"
