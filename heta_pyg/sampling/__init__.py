"""Neighbor sampling: from seeds to the blocks that a model's layers run on."""
