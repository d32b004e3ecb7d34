"""The operator that users hold, and the functions that make one."""
