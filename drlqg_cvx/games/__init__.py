"""One kind of game in each folder, behind one interface."""
