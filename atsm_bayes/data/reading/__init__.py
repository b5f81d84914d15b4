"""From the bytes of a file, or a DataFrame, to the parts of a panel."""
