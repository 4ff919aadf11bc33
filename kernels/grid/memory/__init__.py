"""The arrays of a block, and the order in which a pass goes through them."""
