"""What samplers and estimators share: the problem, its densities, optimisation and results."""
