"""Task graphs, tree reduction and the memory budget."""
