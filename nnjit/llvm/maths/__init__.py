"""The scalar functions as instructions, for vectors of any width and with no library."""
