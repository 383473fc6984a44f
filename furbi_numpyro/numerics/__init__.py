"""Array algorithms that know nothing of mixtures."""
