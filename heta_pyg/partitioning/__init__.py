"""Plans, which say who computes and holds what, and the folders that store their parts."""
