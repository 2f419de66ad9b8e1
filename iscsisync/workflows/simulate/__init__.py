"""`simulate`: the schemes under simulated loss."""
