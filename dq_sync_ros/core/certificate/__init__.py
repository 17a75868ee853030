"""Proof that poses lie at the global minimum, by the semidefinite relaxation of SE-Sync."""
