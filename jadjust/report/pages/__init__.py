"""What the page of each kind of result says, and the one template that sets it."""
