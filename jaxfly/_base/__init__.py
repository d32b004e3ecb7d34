"""What every layer uses: types, pytrees, checks of input, and the summary of a plan."""
