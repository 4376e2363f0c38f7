"""What the commands do, as the Python functions of the same names."""
