"""What a caller asks for: where, and which outputs. A `Request` turns that into arrays, and labels the answer."""
