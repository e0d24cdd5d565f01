"""One module for each format of weight file, and what their readers share."""
