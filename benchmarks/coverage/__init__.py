"""Real files, and whether nnjit gets each right, refuses it or gets it wrong: docs/coverage.md.

A group is a module in `groups/`, with a `TITLE`, a `NOTE`, and a function `verdicts` that yields a
`Verdict` for each of its files.
"""
