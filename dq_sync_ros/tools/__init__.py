"""The command line, the simulator, scan registration and plots."""
