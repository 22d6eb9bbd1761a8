"""From a data set to examples: windows, their labels, the splits into folds, and training batches."""
