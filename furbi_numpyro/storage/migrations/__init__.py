"""From what earlier releases stored to today's layouts. No other part of the package knows of those."""
