"""One module for each file format, registered in `io.formats`."""
