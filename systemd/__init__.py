"""Unit files and a udev example."""
