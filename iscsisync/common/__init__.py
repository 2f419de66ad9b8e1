"""What every layer shares: errors, warnings, limits, units and tables of columns."""
