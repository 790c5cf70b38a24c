"""Readers and writers of other projects' data sets, with one file or folder for each format.

To add a format, put its reader beside the others, let it end by calling `common.assemble.assemble`, and add a
check for it to `detect.py`. A writer takes a `store.datasets.Labelled` and imports no reader, so that a
method of `Dataset` can call it without a circular import.
"""
