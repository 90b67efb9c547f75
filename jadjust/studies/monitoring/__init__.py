"""Many epochs of one network: their adjustment as a batch, and what moved between them."""
