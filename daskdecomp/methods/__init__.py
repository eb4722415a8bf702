"""The client's side of each method."""
