"""Detection: a trained model and its file, and running it over recordings and streams to find events."""
