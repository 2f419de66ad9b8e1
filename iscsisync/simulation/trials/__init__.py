"""Trials: which are run and how many, and what their results say."""
