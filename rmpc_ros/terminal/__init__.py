"""Terminal laws, sets and costs, and the equilibrium that the controller heads for."""
