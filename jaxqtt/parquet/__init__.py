"""The parquet equations of an impurity, on trains. docs/parquet.md gives the equations and the method."""
