"""From a data set to examples: the window table, splits, twins and batches."""
