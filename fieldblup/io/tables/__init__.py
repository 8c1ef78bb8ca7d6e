"""From rows of cells to a Dataset, whichever format held them."""
