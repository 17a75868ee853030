"""Plays a bag to the fleet, as fast as it goes, and so gives what the node would have made."""
