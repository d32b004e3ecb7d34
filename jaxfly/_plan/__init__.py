"""Planning on the host: from points and a kernel to the tables that the apply reads."""
