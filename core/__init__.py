"""The algorithms. Arrays and plain values in, decisions out: no socket, port or clock."""
