"""Averaging along metapaths once, before training, for models that then need no neighbors."""
