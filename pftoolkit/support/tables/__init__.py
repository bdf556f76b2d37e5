"""The one way in for tables: text files, DataFrames, astropy's Tables, Datasets and their rows.

`containers.py` turns any of them into a `Table`, whose columns a reader asks for by what they hold.
"""
