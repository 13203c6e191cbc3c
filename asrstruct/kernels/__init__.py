"""Hot loops: a plain torch body and a Numba body for each, chosen in `dispatch`."""
