"""Orders the calls for the least memory, and gives each temporary its offset."""
