"""Lemke (2005): latent factors whose shocks are a mixture of Gaussians. See docs/lemke.md."""
