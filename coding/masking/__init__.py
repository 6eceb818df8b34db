"""Masks: key streams that are added to a code's rows, and cancel only in each client's own sums."""
