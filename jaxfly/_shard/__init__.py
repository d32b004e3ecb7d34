"""Many devices: dividing a plan, exchanging rows, and the mesh."""
