"""Evaluation: from predictions to scores, including the summary of a whole run and its event scores."""
