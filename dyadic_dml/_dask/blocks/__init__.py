"""``absorb=`` on a Dask DataFrame. Rows go to batches of whole blocks, and none comes back.

The client's `Prepared` has the columns' names and roles, the nodes' labels, and no rows.
"""
