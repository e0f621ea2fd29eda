"""Reads a cast, as a CTD or a hydrographic program wrote it, into a sound speed profile."""
