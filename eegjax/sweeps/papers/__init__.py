"""Reproducing all the tables and figures of a paper with one command. Each paper's module lists its `items`."""

MARKER = "reproduction.json"
