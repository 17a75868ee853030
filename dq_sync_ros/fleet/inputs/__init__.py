"""Measurements as they come: checked, converted, and queued as records."""
