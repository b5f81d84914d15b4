"""What every layer uses: types, checks, files, limits, executors and progress."""
