"""Processes, threads and quality of service."""
