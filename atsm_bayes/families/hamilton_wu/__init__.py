"""Hamilton and Wu's latent model, and MF1, which adds macro factors with one lag."""
