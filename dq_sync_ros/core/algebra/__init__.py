"""Rigid motions and dual quaternions, as arrays."""
