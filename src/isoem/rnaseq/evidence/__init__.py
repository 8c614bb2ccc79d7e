"""A sample's evidence: what one pass over its reads leaves for the model.

paths.py       the fragments, each as a path and a place on it
collecting.py  the pass
"""
