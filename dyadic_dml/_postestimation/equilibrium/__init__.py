"""General equilibrium after a gravity fit: what a change in trade costs does to each country."""
