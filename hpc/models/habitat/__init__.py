"""The protected-habitat model."""
