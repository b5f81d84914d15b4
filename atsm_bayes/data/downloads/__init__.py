"""Publishers' current files: where they are, how they are fetched and kept, and the panel."""
