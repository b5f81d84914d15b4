"""Ang and Piazzesi (2003), as Hamilton and Wu's MF12. See docs/hamilton-wu.md."""
