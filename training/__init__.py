"""Training and export of the learned method's networks. Not installed with the package."""
