"""The bridge to an ArduPilot autopilot, over MAVLink 2."""
