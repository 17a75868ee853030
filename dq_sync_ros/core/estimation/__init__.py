"""Poses from a set of accepted measurements: DQGPM and refinement."""
