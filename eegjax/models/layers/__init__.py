"""Convolutions, recurrent cells, normalisation and fixed descriptors, with their fast forms."""
