"""What a user launches: the command line and the bundled cases."""
