"""Map merging between robots."""
