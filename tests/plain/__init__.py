"""Plain versions of the models, written from their equations, for the tests to compare with."""
