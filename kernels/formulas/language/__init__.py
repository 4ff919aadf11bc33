"""From the text that a user typed to a tree, and back to text for error messages."""
