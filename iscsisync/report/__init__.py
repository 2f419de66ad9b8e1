"""Results -> tables, JSON, CSV, JUnit, plots."""
