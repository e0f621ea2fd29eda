"""Bench programs. They import the rest, and no daemon imports them."""
