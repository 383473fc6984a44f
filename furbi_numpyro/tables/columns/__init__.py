"""The columns of a real table as functions of a latent normal row, in NumPy and float64.

An observed value fixes its coordinates of that row, or confines them to intervals (Kottas, Müller and Quintana 2005;
Canale and Dunson 2011). Each column's function is chosen so that its coordinates are roughly standard normal. A
column's *values* are its entries as floats: a level that is no number has its place among the levels.
"""
