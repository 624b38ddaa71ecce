"""TIS with time as the transition parameter."""
