"""Breadth-first searches on the graph of a matrix: neighbourhoods, clusters and colourings."""
