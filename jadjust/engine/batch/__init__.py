"""The compiled programs that solve a batch, and the choice among them."""
