"""The user's phase and amplitude, traced and rewritten for speed."""
