"""Tables from pandas, Polars, Arrow and Dask."""
