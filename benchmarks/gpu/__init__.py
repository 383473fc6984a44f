"""Checks and times the samplers on an accelerator, beside the same machine's CPU: `python -m benchmarks.gpu`."""
