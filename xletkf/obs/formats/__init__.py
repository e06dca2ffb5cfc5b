"""One file for each format that has a name.

DART, IODA, Argo, ISD and ISMN are translated into a Dataset that follows CF, so one path reads all:
flags and errors are `ancillary_variables`, and what describes an observation is a coordinate. Its
attribute `format` has the format's name, and `observed` the variables that are read by default.
"""
