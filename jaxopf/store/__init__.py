"""Every file that jaxopf writes for itself: data sets, models and checkpoints, with their format versions.

`datasets.py` and `models.py` lay out each kind of file inside the common `container.py`, which reads and
writes through `hdf5.py`. `versions.py` knows how files of earlier releases differ, and `identity.py` decides
whether a file belongs to a given grid or run. docs/stores.md describes the format.
"""
