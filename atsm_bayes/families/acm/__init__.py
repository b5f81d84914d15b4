"""Adrian, Crump and Moench (2013). See docs/jsz-and-acm.md."""
