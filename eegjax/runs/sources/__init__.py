"""What `evaluate` can score: the result of `fit`, a trained model, or a file of predictions."""
