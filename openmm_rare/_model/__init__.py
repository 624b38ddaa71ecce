"""The physics: forces, models, loaders, dynamics, expressions, variables and states."""
