"""Real and nominal curves together: the Gaussian curve, with inflation and indexed bonds."""
