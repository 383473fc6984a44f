"""Answers about new rows and missing entries. Each makes a mixture for every draw, reduces it, and summarises."""
