"""Readers for recorded logs."""
