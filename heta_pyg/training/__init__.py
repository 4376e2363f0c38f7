"""The engine that runs a plan, and the training loop around it."""
