"""Wu and Xia (2016). See docs/lower-bound.md."""
