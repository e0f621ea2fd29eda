"""One module for each kind of measurement: its innovation, its slopes and its densities."""
