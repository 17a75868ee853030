"""Topics, services and parameters, each passed on to the fleet."""
