"""All that leans on the insides of JAX, XLA or NumPyro.

Each piece says what it gains and when it can go, and `tests/internals` fails when its assumption does. The gains in
speed are those of `python -m benchmarks.internals`, and stand in `docs/extending.md`.
"""
