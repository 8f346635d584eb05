"""A Dask DataFrame as the data: its design is built and stays in partitions on the workers.

It implements `_data`'s `Source` and `_design`'s `Matrix`, and is imported only for such data.
"""
