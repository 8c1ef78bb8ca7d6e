"""A field in words and pictures: `summary` says what its data are, and `page` writes the validation report."""
