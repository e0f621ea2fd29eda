"""The daemons that run on the vehicle, and their messages."""
