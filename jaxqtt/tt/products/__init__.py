"""Sums of products of trains. `truncation.sum_of` is the way in, and its `Truncation` says how ranks are cut."""
