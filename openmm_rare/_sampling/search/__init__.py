"""The search for routes: a Markov model on a grid of variables, made before a method starts."""
