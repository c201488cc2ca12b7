"""The strategies that turn a problem into a fitted model, and the choice among them."""
