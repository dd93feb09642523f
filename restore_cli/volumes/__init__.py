"""One volume through one method: survey it, solve it coarsely as a whole, then block by block."""
