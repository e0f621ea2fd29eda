"""What ROS messages mean. The live bridge and the reader of bags share this, so what replays also flies."""
