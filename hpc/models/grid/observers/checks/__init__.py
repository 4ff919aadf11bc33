"""The observers that stop a run, or warn, when its numbers cannot be trusted.

`docs/reference/checks.md` describes them for users.
"""
