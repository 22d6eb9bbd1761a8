"""The tables and figures of each paper, which `eegjax reproduce` makes. Each paper's module lists its `items`."""
