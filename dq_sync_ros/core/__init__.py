"""The solver. Nothing here uses ROS, files or threads."""
