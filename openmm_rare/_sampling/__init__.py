"""What the methods share: their contract with the loop, the search for routes, and the checks of convergence."""
