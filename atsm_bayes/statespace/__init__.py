"""What a model is made of: dynamics, pricing and observation blocks, and the shared filters."""
