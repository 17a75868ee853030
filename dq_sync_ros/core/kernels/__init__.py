"""All that is compiled, and the fallback for CHOLMOD."""
