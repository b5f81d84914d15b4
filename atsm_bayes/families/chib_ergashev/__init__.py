"""Chib and Ergashev (2009). See docs/chib-ergashev.md."""
