"""What a fit tells its user. Outputs see a process, and never ask for the family."""
